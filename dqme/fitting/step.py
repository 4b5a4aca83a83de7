"""The step that best reduces the linearised residuals within a trust radius and a box."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme._precision import solver_noise
from dqme.fitting.linear import or_one

# Newton's method on 1/length is almost linear, and a radius need not be met closely.
_DAMPING_ITERATIONS = 6

_Pass = tuple[Array, Array, Array, Array]  # step, held, predicted, whether to go again


def _damped_step(jacobian: Array, residuals: Array, radius: Array) -> tuple[Array, Array]:
    """Return the step within `radius`, and the fall in χ² that an unlimited one promises."""
    u, singular, vt = jnp.linalg.svd(jacobian, full_matrices=False)
    seen = singular > solver_noise()
    projected = jnp.where(seen, residuals @ u, 0)
    singular = jnp.where(seen, singular, 1)

    def components(damping: Array) -> Array:
        return singular * projected / (singular**2 + damping)

    def refine(_: int, damping: Array) -> Array:
        step = components(damping)
        length = jnp.linalg.norm(step)
        slope = jnp.sum((step / or_one(length)) ** 2 / (singular**2 + damping))
        return damping + jnp.maximum(length / or_one(radius) - 1, 0) / or_one(slope)

    damping = jax.lax.fori_loop(0, _DAMPING_ITERATIONS, refine, jnp.zeros_like(radius))
    return -components(damping) @ vt, projected @ projected


def boxed_step(
    jacobian: Array, residuals: Array, radius: Array, active: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Return a step between `lower` and `upper` that leaves the `active` parameters alone.

    Also returns the fall in χ² that a Gauss-Newton step of all the others promises. The columns
    of `jacobian` must be scaled to a length of at most one.
    """

    # Clipping alone would leave a narrow valley. So a parameter that reaches the box is held
    # there, and the others are solved for again.
    def solve_for_the_rest(carry: _Pass) -> _Pass:
        step, held, predicted, _ = carry
        kept = jnp.where(held, step, 0)
        rest, fall = _damped_step(jnp.where(held, 0, jacobian), residuals + jacobian @ kept, radius)
        step = jnp.where(held, kept, rest)
        outside = (step < lower) | (step > upper)
        predicted = jnp.where(jnp.all(held == active), fall, predicted)
        return jnp.clip(step, lower, upper), held | outside, predicted, jnp.any(outside & ~held)

    first = (jnp.zeros_like(lower), active, jnp.zeros_like(radius), jnp.array(True))
    step, _, predicted, _ = jax.lax.while_loop(lambda carry: carry[-1], solve_for_the_rest, first)
    return step, predicted
