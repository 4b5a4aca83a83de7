"""The default for smooth and mixed drives."""

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from dqme._precision import epsilon
from dqme.dynamics.linear_map import linear_map
from dqme.dynamics.ode import ODE, Stepping
from dqme.dynamics.segments import Segment
from dqme.linalg.loops import run_if
from dqme.signals.base import Elementary
from dqme.signals.pieces import find, timescale


class Mixed(ODE):
    """Eighth-order adaptive steps where a signal varies, and an exponential where none does."""

    def __init__(self, rtol: float | None = None):
        super().__init__(diffrax.Dopri8(), rtol=rtol or max(1e-10, 16 * epsilon()))

    def cross(
        self,
        segment: Segment,
        carry: Stepping,
        dense: bool,
        span: Array,
        slack: Array,
        wanted: ArrayLike = True,
    ) -> tuple[Stepping, Array]:
        generator = segment.generator
        if not generator.is_linear or not any(s.can_rest for s in find(generator, Elementary)):
            return super().cross(segment, carry, dense, span, slack)
        resting = jnp.isinf(timescale(generator))

        def wait(x: Array) -> tuple[Array, Array]:
            duration = jnp.where(resting, segment.length, 0)
            return linear_map(generator, segment.middle, dense).wait(duration, x)

        x, waited = run_if(resting, wait, lambda x: (x, jnp.int32(0)), carry.x)
        carry, status = super().cross(segment, carry._replace(x=x), dense, span, slack, ~resting)
        return carry, jnp.where(resting, waited, status)
