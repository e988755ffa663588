"""A run: the core, and whatever keeps or spreads its evaluations."""
