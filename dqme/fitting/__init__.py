"""Fits of any JAX function to data, and the files that the data come in."""

from dqme.fitting._fit import fit
from dqme.fitting._read_table import read_table
from dqme.fitting._result import FitResult
from dqme.fitting._table import Table

__all__ = ["FitResult", "Table", "fit", "read_table"]
