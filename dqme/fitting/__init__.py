"""Fits of any JAX function to data, and the files that the data come in."""

from dqme.fitting.least_squares import fit
from dqme.fitting.reader import read_table
from dqme.fitting.result import FitResult
from dqme.fitting.table import Table

__all__ = ["FitResult", "Table", "fit", "read_table"]
