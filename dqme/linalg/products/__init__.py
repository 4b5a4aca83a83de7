"""Products with structured matrices."""
