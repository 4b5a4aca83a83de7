"""Linear systems: direct, iterative, and at many shifts."""
