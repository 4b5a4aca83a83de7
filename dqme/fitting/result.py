"""What a fit returns."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from dqme._closure import Closure
from dqme._failure import is_traced
from dqme.fitting.arguments import as_points
from dqme.fitting.problem import Problem
from dqme.fitting.report import report


class Estimate(eqx.Module):
    """The numbers that the compiled program returns; `FitResult` documents them."""

    params: dict[str, Array]
    errors: dict[str, Array]
    covariance: Array
    undetermined: Array
    residuals: Array
    reduced_chi2: Array
    converged: Array
    steps: Array


class FitResult(eqx.Module):
    """The outcome of `fit`. It prints as a table, and under `vmap` every array gains an axis.

    >>> result = dqme.fit(lambda p, x: p["a"] * p["b"] * x + p["c"],
    ...                   {"a": 1, "b": 1, "c": 0}, [0, 1, 2, 3], [0.1, 1.9, 4.1, 5.9])
    >>> result.undetermined
    ('a', 'b')
    >>> round(float(result.params["c"]), 3)
    0.06
    """

    _problem: Problem
    _estimate: Estimate

    @property
    def names(self) -> tuple[str, ...]:
        """Every parameter, in the order of `initial`."""
        return self._problem.names

    @property
    def fixed(self) -> tuple[str, ...]:
        """The parameters that were held at their initial values."""
        return tuple(name for name in self.names if name in self._problem.fixed)

    @property
    def params(self) -> dict[str, Float[Array, ""]]:
        """The best values, with the fixed ones, ready to be passed to the model."""
        # JAX sorts the keys of a dict that passes through a transformation.
        return {name: self._estimate.params[name] for name in self.names}

    @property
    def errors(self) -> dict[str, Float[Array, ""]]:
        """Standard errors: zero for a fixed parameter, and infinite for an undetermined one."""
        return {name: self._estimate.errors[name] for name in self.names}

    @property
    def covariance(self) -> Float[Array, "names names"]:
        """In the order of `names`. An undetermined parameter's covariance with others is NaN."""
        return self._estimate.covariance

    @property
    def undetermined_mask(self) -> Bool[Array, " names"]:
        """`undetermined` in the order of `names`, for use under `jit` and `vmap`."""
        return self._estimate.undetermined

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The parameters that the data cannot separate, or that have no effect."""
        mask = self.undetermined_mask
        if is_traced(mask) or mask.ndim > 1:
            raise ValueError(
                "undetermined gives names only for a single, concrete fit. "
                "Under jit, or for a batch of fits, use undetermined_mask."
            )
        return tuple(name for name, flag in zip(self.names, np.asarray(mask), strict=True) if flag)

    @property
    def residuals(self) -> Float[Array, "*data"]:
        """`(y - model) / sigma`, or `y - model` when no `sigma` was given."""
        return self._estimate.residuals

    @property
    def reduced_chi2(self) -> Float[Array, ""]:
        """The sum of the squared residuals over the degrees of freedom."""
        return self._estimate.reduced_chi2

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether `params` is a minimum. If not, it is the best point that was reached."""
        return self._estimate.converged

    @property
    def steps(self) -> Int[Array, ""]:
        """How many steps were tried. Each costs one evaluation of the model and its Jacobian."""
        return self._estimate.steps

    @property
    def x(self) -> PyTree:
        """The `x` that was fitted."""
        return self._problem.x

    @property
    def y(self) -> Float[Array, "*data"]:
        """The `y` that was fitted."""
        return self._problem.y

    @property
    def sigma(self) -> Float[Array, "..."] | None:
        """The `sigma` that was given, if any."""
        return self._problem.sigma

    def predict(self, x: PyTree) -> Array:
        """Return the model at `x`, with the fitted parameters."""
        return _predict(self._problem.model, self.params, as_points(x))

    def __repr__(self) -> str:
        converged = self.converged
        if is_traced(self._estimate) or not eqx.is_array(converged):
            return f"FitResult(names={self.names})"
        if converged.ndim:
            return (
                f"FitResult(names={self.names}): a batch of shape {converged.shape}, "
                f"in which {np.count_nonzero(~converged)} did not converge"
            )
        return report(
            {name: (float(self.params[name]), float(self.errors[name])) for name in self.names},
            fixed=self.fixed,
            undetermined=self.undetermined,
            reduced_chi2=float(self.reduced_chi2),
            weighted=self.sigma is not None,
            converged=bool(converged),
            steps=int(self.steps),
        )


@jax.jit
def _predict(model: Closure, params: dict[str, Array], x: PyTree) -> Array:
    return model(params, x)
