"""What a fit minimises, written as a sum of squares so that one solver serves them all."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dqme._checks import as_nonnegative
from dqme._compile import effort_by_size, kernel_with
from dqme._precision import epsilon, real_dtype, solver_noise
from dqme._printing import Printable
from dqme._struct import Direct


class Loss(Direct, Printable):
    """The sum of squares of `(y - model) / sigma`, which other losses refine."""

    def standardised(self, y: Array, model: Array, sigma: Array) -> Array:
        """Return the deviations over their standard deviation."""
        return (y - model) / sigma

    def residuals(self, y: Array, model: Array, sigma: Array) -> Array:
        """Return the numbers whose squares are summed."""
        return self.standardised(y, model, sigma)

    def weights(self, y: Array, model: Array, sigma: Array) -> Array:
        """Return the W for which the covariance is the inverse of Jᵀ W² J, for the model's J."""
        return 1 / sigma

    def mean_weights(self, model: Array, sigma: Array) -> Array:
        """Return the W whose square is the mean over data that are yet to be taken."""
        return self.weights(model, model, sigma)

    def rise(self) -> ArrayLike:
        """Return how much the sum rises at one standard error from its minimum."""
        return 1.0

    # The plain loss needs no program: its methods are arithmetic that NumPy does too.
    def linearised(
        self, y: Array, model: Array, slopes: Array, sigma: Array
    ) -> tuple[Array, Array]:
        """Return the residuals and their Jacobian, from the model's values and its own."""
        if type(self) is Loss:
            return self.residuals(y, model, sigma), -slopes / sigma[:, None]
        return _chain_rule(self, y, model, slopes, sigma)

    def information(self, y: Array, model: Array, sigma: Array) -> tuple[Array, Array, Array]:
        """Return the standardised deviations, a factor for each row of J, and `rise`.

        With those factors, the JᵀJ of the residuals is the inverse of the covariance.
        """
        return _information(self, y, model, sigma)


@kernel_with(effort_by_size)
def _chain_rule(
    loss: Loss, y: Array, model: Array, slopes: Array, sigma: Array
) -> tuple[Array, Array]:
    def along(column: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda m: loss.residuals(y, m, sigma), (model,), (column,))

    return jax.vmap(along, 1, (None, 1))(slopes)


@kernel_with(effort_by_size)
def _information(loss: Loss, y: Array, model: Array, sigma: Array) -> tuple[Array, Array, Array]:
    _, chain = jax.jvp(lambda m: loss.residuals(y, m, sigma), (model,), (jnp.ones_like(model),))
    factors = loss.weights(y, model, sigma) / jnp.where(chain == 0, 1, chain)
    return loss.standardised(y, model, sigma), factors, jnp.asarray(loss.rise(), model.dtype)


class Poisson(Loss):
    """The likelihood of raw counts. It is unbiased at few counts and empty bins, where √y is not.

    The model returns the expected counts, and there is no `sigma`.
    """

    def standardised(self, y: Array, model: Array, sigma: Array) -> Array:
        return (y - model) * self.weights(y, model, sigma)

    def residuals(self, y: Array, model: Array, sigma: Array) -> Array:
        # The signed root of the deviance. Where y is near the model, its terms cancel.
        empty = self._is_empty(y, model)
        model = jnp.where(empty, 1, model)
        near = jnp.abs(y - model) < 0.03 * model
        excess, far = (
            jnp.where(near, y - model, 0) / jnp.where(near, model, 1),
            jnp.where(near, 2 * model, model),
        )
        series = sum(2 * (-excess) ** k / ((k + 1) * (k + 2)) for k in range(9))
        deviance = 2 * (y * (jnp.log(jnp.where(y > 0, y, 1)) - jnp.log(far)) - (y - far))
        roots = jnp.where(
            near, excess * jnp.sqrt(model * series), jnp.sign(y - far) * jnp.sqrt(deviance)
        )
        return jnp.where(empty, 0, jnp.where(y < 0, jnp.nan, roots))

    def weights(self, y: Array, model: Array, sigma: Array) -> Array:
        empty = self._is_empty(y, model)
        return jnp.where(empty, 0, jax.lax.rsqrt(jnp.where(empty, 1, model)))

    def _is_empty(self, y: Array, model: Array) -> Array:
        """Return where nothing is counted, and nothing but rounding is expected."""
        return (y == 0) & (jnp.abs(model) <= 16 * epsilon() * jnp.abs(model).max())


class Robust(Loss):
    """A loss that grows more slowly than a square, past `threshold` standard deviations."""

    threshold: Array

    @abc.abstractmethod
    def shrink(self, squares: Array) -> Array:
        """Return the loss over the square, for squared deviations in units of the threshold."""

    def residuals(self, y: Array, model: Array, sigma: Array) -> Array:
        deviations = self.standardised(y, model, sigma)
        return deviations * jnp.sqrt(self.shrink((deviations / self.threshold) ** 2))

    def weights(self, y: Array, model: Array, sigma: Array) -> Array:
        # Outliers count for less, and the constant makes the errors right for Gaussian noise.
        mean, pull, stiffness = self._gaussian_moments()
        share = self._share(self.standardised(y, model, sigma))
        return stiffness * jnp.sqrt(share / (mean * pull)) / sigma

    def mean_weights(self, model: Array, sigma: Array) -> Array:
        _, pull, stiffness = self._gaussian_moments()
        return stiffness / jnp.sqrt(pull) / sigma

    def rise(self) -> ArrayLike:
        _, pull, stiffness = self._gaussian_moments()
        return pull / stiffness

    def _share(self, deviations: Array) -> Array:
        """Return the slope of the loss over that of the square."""
        squares = (deviations / self.threshold) ** 2
        return jax.jvp(lambda s: s * self.shrink(s), (squares,), (jnp.ones_like(squares),))[1]

    def _gaussian_moments(self) -> tuple[Array, ...]:
        """Return the means of w, (w z)² and w z², for the share w at a standard normal z."""
        z = np.linspace(-7, 7, 560, dtype=real_dtype())
        density, share = np.exp(-(z**2) / 2), self._share(jnp.asarray(z))
        return tuple(
            jnp.sum(density * x) / density.sum() for x in (share, (share * z) ** 2, share * z**2)
        )


class Huber(Robust):
    """A square up to `threshold` standard deviations, and linear past it.

    An outlier pulls no harder than a point at the threshold. On Gaussian noise the default makes
    the errors 2.6% larger than those of least squares.
    """

    def __init__(self, threshold: Float[ArrayLike, ""] = 1.345):
        self.threshold = as_nonnegative(threshold, "threshold", strictly=True)

    def shrink(self, squares: Array) -> Array:
        squares = jnp.where(squares > 1, squares, 1)
        return (2 * jnp.sqrt(squares) - 1) / squares


class Cauchy(Robust):
    """A loss that is logarithmic past `threshold` standard deviations.

    A far outlier, such as a cosmic ray, hardly pulls at all, but the start must be good. On
    Gaussian noise the default makes the errors 2.6% larger than those of least squares.
    """

    def __init__(self, threshold: Float[ArrayLike, ""] = 2.385):
        self.threshold = as_nonnegative(threshold, "threshold", strictly=True)

    def shrink(self, squares: Array) -> Array:
        small = squares**2 < solver_noise()  # where the next term of the series is rounding
        safe = jnp.where(small, 1, squares)
        return jnp.where(small, 1 - squares / 2 + squares**2 / 3, jnp.log1p(safe) / safe)
