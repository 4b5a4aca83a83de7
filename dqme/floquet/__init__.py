"""Periodically driven systems."""
