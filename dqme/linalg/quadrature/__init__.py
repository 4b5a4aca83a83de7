"""Integrals and interpolation."""
