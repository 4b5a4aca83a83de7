"""A model and its data, seen as a vector of residuals of a vector of free parameters.

The solver, the derivative rule and the error estimate know only those two vectors.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dqme._closure import Closure

Residuals = Callable[[Array], Array]


class Bounds(eqx.Module):
    """The limits of the free parameters, infinite where there is none."""

    lower: Array
    upper: Array

    def clip(self, point: Array) -> Array:
        return jnp.clip(point, self.lower, self.upper)

    def pins(self, point: Array, gradient: Array) -> Array:
        """Return which parameters lie on a bound that χ² presses them against."""
        return ((point <= self.lower) & (gradient > 0)) | ((point >= self.upper) & (gradient < 0))


class Problem(eqx.Module):
    """Everything that defines a fit. Only the model and the names select a compiled program."""

    model: Closure
    x: PyTree
    y: Array
    sigma: Array | None
    start: Array
    bounds: Bounds
    fixed: dict[str, Array]
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def free(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name not in self.fixed)

    def params(self, point: Array) -> dict[str, Array]:
        """Return what the model takes: the free parameters at `point`, and the fixed ones."""
        values = self.fixed | dict(zip(self.free, point, strict=True))
        return {name: values[name] for name in self.names}

    def weigh(self, values: Array) -> Array:
        """Return numbers shaped like `y` as one vector, in units of `sigma`."""
        return jnp.ravel(values if self.sigma is None else values / self.sigma)

    def residuals(self, point: Array) -> Array:
        predicted = self.model(self.params(point), self.x)
        if predicted.shape != self.y.shape:
            raise ValueError(f"model returned shape {predicted.shape}, but y has {self.y.shape}.")
        if jnp.iscomplexobj(predicted):
            raise ValueError(
                "model returned complex numbers, but y is real. "
                "Expectation values are always complex: return their real part."
            )
        return self.weigh(self.y - predicted)


def with_jacobian(residuals: Residuals, point: Array) -> tuple[Array, Array]:
    """Return the residuals and their Jacobian from one forward-mode pass."""
    jacobian, values = jax.jacfwd(lambda p: (residuals(p),) * 2, has_aux=True)(point)
    return values, jacobian
