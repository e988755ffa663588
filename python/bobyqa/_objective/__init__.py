"""The objective, in whichever form it came."""
