"""Operators, states and what is measured on them, as plain arrays."""
