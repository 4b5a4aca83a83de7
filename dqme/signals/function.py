"""A signal from any JAX function."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from dqme._checks import as_nonnegative
from dqme._closure import Closure
from dqme._precision import epsilon
from dqme.signals.base import UNKNOWN_TIMESCALE, Elementary, Variation
from dqme.signals.sampled import as_edges


class Function(Elementary):
    """`fn(t, *args)`, for a JAX function that returns one number.

    Args:
        fn: The function. Each solve sees the present values of the variables that it reads.
        args: Its parameters, which may be traced.
        breakpoints: The times, in order, at which it jumps or has a kink. Derivatives with
            respect to such a time are right only if it is listed here.
        timescale: The duration of its shortest feature. Without one, a solver may miss a feature
            that is shorter than 1/32 of the whole span.

    >>> ramp = dqme.signals.Function(lambda t, slope: slope * t, 8.0)
    >>> float(ramp(0.5))
    4.0
    """

    function: Closure
    breakpoints: Array
    timescale: Array | None

    def __init__(
        self,
        fn: Callable[..., Any],
        *args: Any,
        breakpoints: Sequence[Float[ArrayLike, ""]] | Float[ArrayLike, " m"] = (),
        timescale: Float[ArrayLike, ""] | None = None,
    ):
        self.function = Closure(fn, args)
        self.breakpoints = as_edges(breakpoints, "breakpoints", minimum=0)
        self.timescale = (
            None if timescale is None else as_nonnegative(timescale, "timescale", strictly=True)
        )

    @property
    def is_complex(self) -> bool:
        if not self.function.is_traced:
            return super().is_complex
        results = self.function.parts[0].program.jaxpr.outvars
        return any(var.aval.dtype.kind == "c" for var in results)

    @property
    def has_timescale(self) -> bool:
        return self.timescale is not None

    @property
    def can_rest(self) -> bool:
        return False

    @property
    def timing(self) -> tuple[Array, ...]:
        return (self.breakpoints,)

    def value(self, t: Array) -> Array:
        value = self.function(t)
        if value.shape != ():
            raise ValueError(f"fn returned shape {value.shape}, but must return one number.")
        return value * 1.0

    def value_on(self, piece: Array, t: Array) -> Array:
        if not len(self.breakpoints):
            return self.value(t)
        # Stay a few roundings inside the piece, so that fn's own comparisons pick this side.
        edges = jax.lax.stop_gradient(jnp.asarray(self.breakpoints))
        margin = 4 * epsilon() * jnp.abs(edges).max() + jnp.finfo(edges.dtype).tiny ** 0.5
        low, high = jnp.r_[-jnp.inf, edges + margin], jnp.r_[edges - margin, jnp.inf]
        still = jax.lax.stop_gradient(t)
        return self.value(jnp.clip(still, low[piece], high[piece]) + (t - still))

    def variation_on(self, piece: Array) -> Variation:
        return Variation(UNKNOWN_TIMESCALE if self.timescale is None else self.timescale)
