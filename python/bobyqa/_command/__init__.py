"""The command `bobyqa`."""
