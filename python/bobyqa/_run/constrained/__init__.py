"""Errors and intervals under constraints, and the search that leads to them."""
