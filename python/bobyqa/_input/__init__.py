"""Reads the arguments, and refuses bad ones by name."""
