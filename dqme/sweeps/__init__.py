"""A function mapped over a grid, in batches, over devices and hosts, with checkpoints."""

from dqme.sweeps.failures import SweepWarning
from dqme.sweeps.sweep import sweep

__all__ = ["SweepWarning", "sweep"]
