"""Fits of any JAX function to data."""

from dqme.fitting.least_squares import fit
from dqme.fitting.result import FitResult

__all__ = ["FitResult", "fit"]
