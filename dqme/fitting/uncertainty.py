"""The covariance at an optimum, and the parameters for which it means nothing."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from dqme._compile import full_precision
from dqme.fitting.linear import NullSpace, column_norms, or_one, whiten
from dqme.fitting.optimum import Optimum
from dqme.fitting.problem import Misfit
from dqme.fitting.surface import Surface
from dqme.linalg.backend import backend, cond, constant, each
from dqme.linalg.bounds import Bounds

# A parameter lies in a valley when all three limits are passed. No two would do: the intercept
# of a line through distant points passes the first two, and its error is exact.
_INFLATION = 10.0  # its error, over the error it would have if the others were known
_RELATIVE_ERROR = 1 / 3  # its error, over its value
_BEND = 3.0  # how far the model leaves its tangent within that error, over the noise


class Uncertainty(NamedTuple):
    """The free parameters, and how well they are known.

    Attributes:
        scaled_covariance: That of the parameters times `null_space.norms`, which no unit can take
            out of range. It is a generalised inverse, and right for whatever the data determine.
        valley: Which parameters lie in a curved valley.
        variance: That of one residual.
        freedom: The number of points less the number of parameters that they determine.
        loss: Its least value.
        rise: How much the loss rises at one standard error.
    """

    point: Array
    scaled_covariance: Array
    null_space: NullSpace
    valley: Array
    variance: Array
    freedom: Array
    loss: Array
    rise: Array

    @property
    def covariance(self) -> Array:
        """In the units of the parameters."""
        norms = self.null_space.norms
        return self.scaled_covariance / norms[:, None] / norms

    @property
    def errors(self) -> Array:
        """The roots of its diagonal."""
        return self.scaled_covariance.diagonal() ** 0.5 / self.null_space.norms

    @property
    def undetermined(self) -> Array:
        """Which parameters have no meaningful error."""
        return self.valley | self.null_space.moves(
            backend(self.point).eye(len(self.point), dtype=self.point.dtype)
        )

    @full_precision
    def errors_of(self, values: PyTree, slopes: PyTree) -> PyTree:
        """Return the standard errors, to first order, of values that have these slopes."""
        xp = backend(self.point, *jax.tree.leaves(slopes))

        def error(value: Array, slopes: Array) -> Array:
            if np.iscomplexobj(value):
                parts = error(value.real, slopes.real), error(value.imag, slopes.imag)
                # Not a + 1j * b, whose real part is NaN for an infinite b.
                return (
                    xp.stack(parts, axis=-1).view(value.dtype)[..., 0]
                    if xp is np
                    else jax.lax.complex(*parts)
                )
            covariance, scaled = self.scaled_covariance, slopes / self.null_space.norms
            unit = or_one(xp.abs(constant(scaled)).max(axis=-1))
            scaled = scaled / unit[..., None]
            shared = scaled @ covariance
            variance = xp.sum(shared * scaled, axis=-1)
            size = unit * xp.where(variance <= 0, 0, xp.sqrt(xp.where(variance <= 0, 1, variance)))
            # Poorly known, and mostly through a parameter that slides along a valley.
            follows = shared**2 > 0.8 * variance[..., None] * covariance.diagonal()
            slides = (follows & self.valley).any(axis=-1) & (size > _RELATIVE_ERROR * xp.abs(value))
            return xp.where(slides | self.null_space.moves(slopes), xp.inf, size)

        return jax.tree.map(error, values, slopes)


def unit_covariance(jacobian: Array) -> tuple[Array, Array, NullSpace]:
    """Return a generalised inverse of JᵀJ, the rank of J, and its null space.

    The inverse is that for columns of unit length. Between parameters that J can separate, every
    generalised inverse has the same entries.
    """
    xp, (basis, null, null_space) = backend(jacobian), whiten(jacobian)
    whitened = jacobian @ basis
    # The identity in value, but it carries the derivative that the basis does not.
    gram = whitened.T @ whitened + xp.diag(null)
    basis = basis * null_space.norms[:, None]
    return basis @ xp.linalg.solve(gram, basis.T), xp.sum(~null), null_space


def data_share(jacobian: Array, count: int) -> Array:
    """Return how many parameters the first `count` rows determine. The rest are those of priors."""
    covariance, rank, null_space = unit_covariance(jacobian)
    rows = jacobian[count:] / null_space.norms
    return rank - (rows @ covariance * rows).sum()


def in_valley(
    misfit: Misfit | Surface, optimum: Optimum, bounds: Bounds, uncertainty: Uncertainty
) -> Array:
    """Return which parameters can trade against others along a long, curved valley of χ².

    There the Jacobian has full rank, but the error that it gives describes only the spot at
    which the solver happened to stop.
    """
    xp, errors, noise = backend(optimum.point), uncertainty.errors, uncertainty.variance**0.5
    correlated = errors * column_norms(optimum.jacobian) > _INFLATION * noise
    suspect = correlated & (errors > _RELATIVE_ERROR * xp.abs(optimum.point))

    def bends(shift: Array) -> Array:
        probe = bounds.clip(optimum.point + shift)
        tangent = optimum.residuals + optimum.jacobian @ (probe - optimum.point)
        if isinstance(misfit, Surface):
            rise = misfit.expanded(probe)[0] - optimum.loss
            return ~(
                abs(rise - tangent @ tangent + optimum.residuals @ optimum.residuals) <= _BEND**2
            )
        return ~(xp.linalg.norm(misfit(probe) - tangent) <= _BEND * noise)  # NaN bends too

    def probe_both_ways() -> Array:
        # Row i moves parameter i by its error, and the others so as to keep the best fit.
        covariance, norms = uncertainty.scaled_covariance, uncertainty.null_space.norms
        shifts = covariance / or_one(errors * norms)[:, None] / norms
        return each(bends, xp.concatenate([shifts, -shifts])).reshape(2, -1).any(axis=0)

    return suspect & cond(suspect.any(), probe_both_ways, lambda: suspect)
