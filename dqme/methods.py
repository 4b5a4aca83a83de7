"""The algorithms that a solver takes as `method=`. Each is an object that holds its options."""

from dqme.dynamics.expm import Expm
from dqme.stationary.direct import Direct

__all__ = ["Direct", "Expm"]
