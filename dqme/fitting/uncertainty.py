"""The covariance at an optimum, and the parameters for which it means nothing."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme.fitting.linear import column_norms, or_one, whiten
from dqme.fitting.optimum import Optimum
from dqme.fitting.problem import Bounds, Residuals

# A parameter lies in a valley when all three limits are passed. No two would do: the intercept
# of a line through distant points passes the first two, and its error is exact.
_INFLATION = 10.0  # its error, over the error it would have if the others were known
_RELATIVE_ERROR = 1 / 3  # its error, over its value
_BEND = 3.0  # how far the model leaves its tangent within that error, over the noise


def unit_covariance(jacobian: Array) -> tuple[Array, Array, Array]:
    """Return a generalised inverse of JᵀJ, the rank of J, and the parameters J cannot separate.

    Between parameters that it can separate, every generalised inverse has the same entries.
    """
    basis, null, unseen = whiten(jacobian)
    whitened = jacobian @ basis
    # The identity in value, but it carries the derivative that the basis does not.
    gram = whitened.T @ whitened + jnp.diag(null)
    return basis @ jnp.linalg.solve(gram, basis.T), jnp.sum(~null), unseen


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
