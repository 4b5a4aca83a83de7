"""Figures of results. Matplotlib, the extra `dqme[plot]`, is imported when one is drawn."""

from dqme.plot.fits import fit

__all__ = ["fit"]
