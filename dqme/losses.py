"""What `fit` takes as `loss=`, in place of the sum of squares."""

from dqme.fitting.losses import Cauchy, Huber, Poisson

__all__ = ["Cauchy", "Huber", "Poisson"]
