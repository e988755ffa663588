"""The run for an objective with random noise."""
