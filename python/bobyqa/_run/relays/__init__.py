"""Searches that stand in front of another, and change one thing about it."""
