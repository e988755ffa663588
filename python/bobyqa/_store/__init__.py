"""What is stored: journals, other tables, and the state of a Solver."""
