"""The search for the best of several minima, within one budget."""
