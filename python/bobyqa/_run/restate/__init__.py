"""Settings that restate a problem: as other variables, or as other residuals. Any search takes the result."""
