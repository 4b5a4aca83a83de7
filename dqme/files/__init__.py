"""Tables of measured data, read from the files that instruments and spreadsheets save."""

from dqme.files.reader import read_table
from dqme.files.table import Table

__all__ = ["Table", "read_table"]
