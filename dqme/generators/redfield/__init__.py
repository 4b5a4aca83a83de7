"""The Bloch-Redfield equation, and the Lindblad and Pauli equations that follow from it."""

from dqme.generators.redfield.equation import Redfield

__all__ = ["Redfield"]
