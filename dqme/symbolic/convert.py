"""Exact SymPy objects from what users pass in. No string reaches SymPy, which would run it."""

from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from dqme._checks import as_array


def as_expression(value: Any, name: str) -> sympy.Expr:
    """Return a finite scalar in which each float is the decimal that it prints as."""
    if isinstance(value, str | bytes):
        raise ValueError(f"{name} is a string, which is never parsed. Use sympy.symbols().")
    if not isinstance(value, sympy.Basic | sympy.MatrixBase | int | Fraction):
        number = as_array(value, name)
        if number.ndim:
            raise ValueError(f"{name} has shape {number.shape}, but must be a scalar.")
        value = number.item()
    expression = sympy.sympify(value, strict=True)
    if not isinstance(expression, sympy.Expr) or expression.is_Matrix:
        raise ValueError(f"{name} is of type {type(value).__name__}, but must be a scalar.")
    if expression.has(sympy.nan, sympy.zoo) or expression.is_infinite:
        raise ValueError(f"{name} is {expression}, but must be finite.")
    # Elimination must know what is zero, which it cannot with rounding.
    decimals = {x: Fraction(repr(float(x))) for x in expression.atoms(sympy.Float)}
    return expression.xreplace(
        {x: sympy.Rational(*q.as_integer_ratio()) for x, q in decimals.items()}
    )


def as_entries(value: Any, name: str) -> np.ndarray:
    """Return an array of exact expressions, of any shape."""
    if hasattr(value, "full") or hasattr(value, "toarray"):  # QuTiP and SciPy
        value = as_array(value, name)
    entries = np.array(value.tolist() if hasattr(value, "tolist") else value, dtype=object)
    for index, entry in np.ndenumerate(entries):
        entries[index] = as_expression(entry, f"{name}{list(index) if index else ''}")
    return entries


def as_matrix(value: Any, name: str) -> sympy.Matrix:
    """Return a square matrix of exact expressions."""
    entries = as_entries(value, name)
    if entries.ndim != 2 or entries.shape[0] != entries.shape[1] or not entries.size:
        raise ValueError(f"{name} has shape {entries.shape}, but must be a square matrix.")
    return sympy.Matrix(entries)
