"""Noise without memory."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from dqme._checks import as_real
from dqme.baths.base import Bath


class White(Bath):
    r"""$S(\omega)$ = `rate`. A coupling to it acts as a Lindblad jump at that rate."""

    rate: Array

    def __init__(self, rate: Float[ArrayLike, ""]):
        self.rate = as_real(rate, "rate", 0)

    def __call__(self, frequency: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """Return the spectrum."""
        return jnp.broadcast_to(self.rate, as_real(frequency, "frequency").shape)
