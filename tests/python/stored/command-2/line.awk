BEGIN { OFMT = "%.15g"; print "t y"; for (t = 0; t <= 2; t++) print t, a * t + b }
