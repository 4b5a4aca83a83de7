"""The covariance at an optimum, and the parameters for which it means nothing."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dqme._compile import full_precision
from dqme.fitting.linear import Blind, column_norms, or_one, whiten
from dqme.fitting.optimum import Optimum
from dqme.fitting.parameters import Bounds
from dqme.fitting.problem import Residuals

# A parameter lies in a valley when all three limits are passed. No two would do: the intercept
# of a line through distant points passes the first two, and its error is exact.
_INFLATION = 10.0  # its error, over the error it would have if the others were known
_RELATIVE_ERROR = 1 / 3  # its error, over its value
_BEND = 3.0  # how far the model leaves its tangent within that error, over the noise


class Spread(eqx.Module):
    """The free parameters, and how well they are known.

    Attributes:
        covariance: A generalised inverse, which is right for whatever the data determine.
        valley: Which parameters lie in a curved valley.
        variance: That of one residual.
        freedom: The number of points less the number of parameters that they determine.
    """

    point: Array
    covariance: Array
    blind: Blind
    valley: Array
    variance: Array
    freedom: Array

    @property
    def undetermined(self) -> Array:
        """Which parameters have no meaningful error."""
        return self.valley | self.blind.moves(jnp.eye(len(self.point)))

    @full_precision
    def propagate(self, function: Callable[[Array], PyTree]) -> tuple[PyTree, PyTree]:
        """Return a function of the point, and its standard error to first order."""
        slopes, values = jax.jacfwd(lambda point: (function(point),) * 2, has_aux=True)(self.point)

        def error(value: Array, slopes: Array) -> Array:
            if jnp.iscomplexobj(value):
                return jax.lax.complex(
                    error(value.real, slopes.real), error(value.imag, slopes.imag)
                )
            shared = slopes @ self.covariance
            variance = jnp.sum(shared * slopes, axis=-1)
            size = jnp.where(variance <= 0, 0, jnp.sqrt(jnp.where(variance <= 0, 1, variance)))
            # Poorly known, and mostly through a parameter that slides along a valley.
            follows = shared**2 > 0.8 * variance[..., None] * self.covariance.diagonal()
            slides = (follows & self.valley).any(axis=-1) & (
                size > _RELATIVE_ERROR * jnp.abs(value)
            )
            return jnp.where(slides | self.blind.moves(slopes), jnp.inf, size)

        return values, jax.tree.map(error, values, slopes)


def unit_covariance(jacobian: Array) -> tuple[Array, Array, Blind]:
    """Return a generalised inverse of JᵀJ, the rank of J, and the directions that J does not see.

    Between parameters that it can separate, every generalised inverse has the same entries.
    """
    basis, null, blind = whiten(jacobian)
    whitened = jacobian @ basis
    # The identity in value, but it carries the derivative that the basis does not.
    gram = whitened.T @ whitened + jnp.diag(null)
    return basis @ jnp.linalg.solve(gram, basis.T), jnp.sum(~null), blind


def in_valley(
    residuals: Residuals, optimum: Optimum, bounds: Bounds, covariance: Array, variance: Array
) -> Array:
    """Return which parameters can trade against others along a long, curved valley of χ².

    There the Jacobian has full rank, but the error that it gives describes only the spot at
    which the solver happened to stop. `variance` is that of one residual.
    """
    errors, noise = jnp.sqrt(jnp.diag(covariance)), jnp.sqrt(variance)
    entangled = errors * column_norms(optimum.jacobian) > _INFLATION * noise
    suspect = entangled & (errors > _RELATIVE_ERROR * jnp.abs(optimum.point))

    def bends(shift: Array) -> Array:
        probe = bounds.clip(optimum.point + shift)
        tangent = optimum.residuals + optimum.jacobian @ (probe - optimum.point)
        return ~(jnp.linalg.norm(residuals(probe) - tangent) <= _BEND * noise)  # NaN bends too

    def probe_both_ways() -> Array:
        # Row i moves parameter i by its error, and the others so as to keep the best fit.
        shifts = covariance / or_one(errors)[:, None]
        return jax.lax.map(bends, jnp.concatenate([shifts, -shifts])).reshape(2, -1).any(axis=0)

    return suspect & jax.lax.cond(suspect.any(), probe_both_ways, lambda: suspect)
