"""The step between a generator and a solver, which finds the structure of the equation."""

from dqme.prepare.entry import prepare, prepare_constant
from dqme.prepare.equation import Equation

__all__ = ["Equation", "prepare", "prepare_constant"]
