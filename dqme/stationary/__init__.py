"""States that do not change in time."""
