"""Errors and intervals that need searches of their own, once the minimum has been found."""
