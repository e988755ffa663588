"""Finds a column in what a program printed, which may be a log with titles, messages and other tables round it."""
