"""Differentiable quantum master equations."""

from dqme._failure import SolverError, Status
from dqme._precision import epsilon as _epsilon  # noqa: F401

__all__ = ["SolverError", "Status"]
