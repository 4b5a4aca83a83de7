"""Means and standard errors over trajectories, gathered one batch at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme.linalg.basics import abs_squared


class Moments(NamedTuple):
    """Sums over trajectories of an observable o, with likelihood ratios w whose value is 1."""

    weight: Array
    """Σ w."""
    mean: Array
    """Σ w o / Σ w."""
    scatter: Array
    """Σ w |o − mean|², which unlike Σ w |o|² survives a mean far larger than the spread."""
    score: Array
    """Σ (w − 1) o, with no derivative in o."""

    def merged(self, other: "Moments") -> "Moments":
        """Return the moments of both sets together (Chan's update)."""
        weight, shift = self.weight + other.weight, other.mean - self.mean
        share = other.weight / weight
        scatter = self.scatter + other.scatter + abs_squared(shift) * self.weight * share
        return Moments(weight, self.mean + shift * share, scatter, self.score + other.score)

    def estimate(self, count: Any) -> tuple[Array, Array]:
        """Return the mean, whose derivatives are unbiased, and its standard error."""
        mean = self.mean * (self.weight / count)
        if isinstance(count, int) and count == 1:
            return mean, jnp.full_like(self.scatter, jnp.nan)
        # Each w − 1 averages to zero, so any multiple that is independent of it may be taken off.
        # The mean of the other trajectories is one, and removes most of the variance.
        total = count * jax.lax.stop_gradient(self.mean)
        baseline = (total * (self.weight - count) - self.score) / (count - 1)
        variance, spread = self.scatter / self.weight / (count - 1), self.scatter > 0
        return mean - baseline / count, spread * jnp.sqrt(jnp.where(spread, variance, 1))


def moments_of(values: Array, norms: Array, wanted: Array) -> Moments:
    """Return the moments of ⟨ψ|O|ψ⟩, shape (observables, batch), in kets of these ‖ψ‖²."""
    values, fixed = values / norms, jax.lax.stop_gradient(norms)
    excess = wanted * (norms - fixed) / fixed
    weights = wanted + excess
    total = jnp.where(wanted.any(), weights.sum(), 1)  # a batch may hold spare ones alone
    mean = jnp.sum(weights * values, axis=1) / total
    scatter = jnp.sum(weights * abs_squared(values - mean[:, None]), axis=1)
    score = jnp.sum(excess * jax.lax.stop_gradient(values), axis=1)
    return Moments(weights.sum()[None], mean, scatter, score)
