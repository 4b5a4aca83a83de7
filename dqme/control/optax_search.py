"""Any Optax optimiser, kept in a box."""

import functools
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import optax
from jaxtyping import Array

from dqme._compile import kernel
from dqme._precision import epsilon
from dqme._tracing import Traced
from dqme.control.parameters import Layout
from dqme.control.search import WINDOW, Point, Search, negligible_change
from dqme.linalg.bounds import Bounds


class OptaxSearch(Search):
    """The optimiser sees the user's pytree in the user's units, as in a loop of their own."""

    optimizer: Any = eqx.field(static=True)
    objective: Traced
    layout: Layout
    box: Bounds
    tolerance: Array
    first_loss: Array
    recent: Array
    state: Any

    def tell(self, point: Point) -> Self:
        layout, box = self.layout, self.box
        gradient = box.projected_gradient(point.x, point.gradient)
        # Unpacked, this is ∂/∂Re + i ∂/∂Im: the conjugate of jax.grad, which is what Optax needs.
        slopes = layout.unpack(gradient)
        updates, state = self.optimizer.update(
            slopes,
            self.state,
            layout.unpack(point.x),
            value=point.loss,
            grad=slopes,
            value_fn=lambda numbers: self.objective(box.clip(layout.pack(numbers))),
        )
        trial = box.clip(point.x + layout.pack(updates))

        # With momentum the loss rises at times, so it is its spread that has to vanish. A loss
        # that never fell is steady only because the steps are too small to change anything.
        recent = jnp.append(self.recent[1:], point.loss)
        fall = self.first_loss - point.loss
        negligible = negligible_change(point.loss, self.first_loss, self.tolerance)
        steady = jnp.ptp(recent) <= negligible + epsilon() * fall
        settled = steady & ((fall > 0) | ~gradient.any())
        failed = ~point.is_finite | ~jnp.isfinite(trial).all()
        return self.replace(
            trial=trial, done=settled | failed, failed=failed, recent=recent, state=state
        )


def as_optimizer(optimizer: Any) -> Any:
    """Return the user's optimiser, in the form that accepts what a line search needs."""
    if not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(
            f"optimizer is {optimizer!r}, but must be an Optax optimiser such as "
            "optax.adam(0.01), or None for L-BFGS."
        )
    init, update = optax.with_extra_args_support(optimizer)
    # A new object compiles anew, which it must: a schedule may read variables that have changed.
    return optax.GradientTransformationExtraArgs(init, functools.partial(update))


@kernel
def start_optax(
    optimizer: Any,
    objective: Traced,
    layout: Layout,
    start: Point,
    box: Bounds,
    tolerance: Array,
) -> OptaxSearch:
    """Return the state after the first update."""
    no, recent = jnp.array(False), jnp.full(WINDOW, jnp.inf, start.loss.dtype)
    state = optimizer.init(layout.unpack(start.x))
    return OptaxSearch(
        start.x, no, no, optimizer, objective, layout, box, tolerance, start.loss, recent, state
    ).tell(start)
