"""Correlation functions, spectra, and what broadens them in a measurement."""
