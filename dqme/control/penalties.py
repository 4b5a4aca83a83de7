"""Terms of a loss that keep a pulse within what the hardware can play."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from dqme._checks import as_array


def power_penalty(values: Inexact[ArrayLike, " samples"]) -> Float[Array, ""]:
    """Return the mean of $|v_k|^2$ over the samples of a pulse.

    Divide the samples by the largest amplitude allowed, for a penalty without units.

    >>> float(dqme.power_penalty([1, 3j]))
    5.0
    """
    return _mean_square(_as_samples(values, minimum=1))


def smoothness_penalty(values: Inexact[ArrayLike, " samples"]) -> Float[Array, ""]:
    """Return the mean of $|v_{k+1} - v_k|^2$ over the neighbouring samples of a pulse.

    Pass `jnp.pad(values, 1)` to count the steps from and to zero at its ends as well.

    >>> float(dqme.smoothness_penalty([0, 1, 1]))
    0.5
    """
    return _mean_square(jnp.diff(_as_samples(values, minimum=2)))


def _as_samples(values: Any, minimum: int) -> Array:
    samples = as_array(values, "values")
    if samples.ndim != 1 or len(samples) < minimum:
        raise ValueError(
            f"values has shape {samples.shape}, but must be one-dimensional, of length "
            f"{minimum} or more. For several pulses, use jax.vmap."
        )
    return samples


def _mean_square(values: Array) -> Array:
    # Not abs(values) ** 2, whose second derivative is wrong at zero.
    return jnp.mean((values * values.conj()).real)
