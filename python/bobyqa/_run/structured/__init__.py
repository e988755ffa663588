"""Fits whose Jacobian is given, or is sparse enough to be measured by groups of columns."""
