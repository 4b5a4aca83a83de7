"""What a fit of a model to data returns."""

from typing import ClassVar

from jaxtyping import Array, Float, PyTree

from dqme.fitting.base import Result
from dqme.fitting.data import as_numbers
from dqme.fitting.driver import to_device, to_host
from dqme.fitting.estimate import Quality
from dqme.fitting.losses import Loss, Robust
from dqme.fitting.prediction import band, predict
from dqme.fitting.problem import Problem

# A reduced χ² is far too large past this value, and this many of its standard deviations from 1.
_POOR_FIT = 3
_SIGNIFICANT = 5


class FitResult(Result):
    """The outcome of `fit`. It prints as a table, and under `vmap` every array gains an axis.

    >>> result = dqme.fit(lambda p, x: p["a"] * p["b"] * x + p["c"],
    ...                   {"a": 1, "b": 1, "c": 0}, [0, 1, 2, 3], [0.1, 1.9, 4.1, 5.9])
    >>> result.undetermined
    ('a', 'b')
    >>> print(np.round(result.derived(lambda p: p["a"] * p["b"]), 3))
    [1.96  0.057]
    """

    _problem: Problem
    _quality: Quality
    _EXPORTED: ClassVar[tuple[str, ...]] = ("reduced_chi2", "aic", "bic", "residuals")

    @property
    def residuals(self) -> PyTree:
        """`y - model` over its standard deviation if that is known, and NaN where skipped."""
        return to_device(self._quality.residuals)

    @property
    def reduced_chi2(self) -> Float[Array, ""]:
        """The sum of the squared residuals over the degrees of freedom."""
        return to_device(self._quality.reduced_chi2)

    @property
    def aic(self) -> Float[Array, ""]:
        """Akaike's criterion D + 2k, for k free numbers. The model with the lower one is better.

        D is χ² with `sigma`, n ln(Σ residual² / n) without, and the deviance for counts.
        """
        return to_device(self._quality.aic)

    @property
    def bic(self) -> Float[Array, ""]:
        """The Bayesian criterion D + k ln n for n points, which asks more of each parameter."""
        return to_device(self._quality.bic)

    @property
    def minima(self) -> Float[Array, " starts"]:
        """The loss that was reached from each start, `initial` first. It has no derivative."""
        return to_device(self._quality.minima)

    @property
    def x(self) -> PyTree:
        """The `x` that was fitted."""
        return self._problem.data.x

    @property
    def y(self) -> PyTree:
        """The `y` that was fitted."""
        return self._problem.data.y

    @property
    def sigma(self) -> PyTree:
        """The `sigma` that was given, if any, in the structure of `y`."""
        return self._problem.data.sigma

    @property
    def knows_noise(self) -> bool:
        """Whether `residuals` are in standard deviations, rather than in the units of `y`."""
        return self._problem.knows_noise

    def predict(self, x: PyTree) -> PyTree:
        """Return the model at `x`, with the fitted parameters."""
        self._check_single("predict")
        point = self._summary.uncertainty.point
        return predict(self._problem, self.params, point, as_numbers(x, "x"))

    def band(self, x: PyTree) -> tuple[PyTree, PyTree]:
        """Return the model at `x`, and its standard error."""
        self._check_single("band")
        return band(self._problem, self._summary.uncertainty, as_numbers(x, "x"))

    def _traced(self) -> Problem:
        return self._problem.traced(self.x)

    def _remarks(self) -> list[str]:
        problem, quality = self._problem, to_host(self._quality)
        chi2, freedom = quality.reduced_chi2, float(self._summary.uncertainty.freedom)
        notes = [] if type(problem.loss) is Loss else [f"{type(problem.loss).__name__} loss"]
        if problem.scale is not None:
            notes.append(f"sigma = {problem.scale:.3g} from the scatter without outliers")
        lines = [f"reduced chi2 = {chi2:.5g}" + (f" ({'; '.join(notes)})" if notes else "")]
        if not problem.knows_noise:
            lines = [
                f"scatter = {quality.scatter:.4g} (no sigma: the errors come from the scatter)"
            ]
        elif not isinstance(problem.loss, Robust) and chi2 > _POOR_FIT:
            chance = 1 + _SIGNIFICANT * (2 / freedom) ** 0.5
            lines += [
                "chi2 is far too large for this noise, so the errors mean little. Look for a "
                "better minimum with starts=64 and bounds, or check the model and the noise."
            ] * bool(chi2 > chance)
        if quality.skipped:
            lines.append(f"NaN left out {quality.skipped} of {problem.data.size} numbers.")
        return lines
