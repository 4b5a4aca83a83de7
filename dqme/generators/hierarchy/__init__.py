"""Hierarchical equations of motion."""

from dqme.generators.hierarchy.equation import HEOM

__all__ = ["HEOM"]
