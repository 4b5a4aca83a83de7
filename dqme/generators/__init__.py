"""Equations of motion, one to a file, behind the interface in `base`."""
