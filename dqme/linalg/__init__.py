"""Numerical linear algebra with its derivative rules. Nothing here knows any physics."""
