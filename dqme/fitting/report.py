"""A fit as a table of text."""

import math

import numpy as np

from dqme.fitting.estimate import Estimate
from dqme.fitting.losses import Loss
from dqme.fitting.problem import Problem


def _value_and_error(value: float, error: float) -> tuple[str, str]:
    """Return the error to three digits, and the value to the same decimal place."""
    if not (math.isfinite(value) and value and 0 < error < math.inf):
        return (f"{value:.10g}" if error == 0 else f"{value:.6g}"), f"{error:.3g}"
    digits = 3 + math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
    return _significant(value, min(max(digits, 3), 16)), _significant(error, 3)


def _significant(number: float, digits: int) -> str:
    if 10**digits <= abs(number) < 1e7:
        return f"{number:.0f}"
    return f"{number:#.{digits}g}".rstrip(".")


def report(problem: Problem, estimate: Estimate) -> str:
    """Return a row for each number, and then whatever the reader must not overlook."""
    layout = problem.parameters.layout
    values, errors = (
        np.concatenate([np.ravel(by_name[name]) for name in layout.names]).tolist()
        for by_name in (estimate.params, estimate.errors)
    )
    rows = [("parameter", "value", "error", "")]
    for i, label in enumerate(layout.labels):
        value, error = _value_and_error(values[i], errors[i])
        error = "fixed" if i in layout.held else error
        error = "undetermined" if estimate.undetermined[i] else error
        rows.append((label, value, error, "  at bound" if estimate.at_bound[i] else ""))
    left, middle, right, _ = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = [f"{a:<{left}}  {b:>{middle}}  {c:>{right}}{mark}" for a, b, c, mark in rows]
    return "\n".join(lines + _remarks(problem, estimate))


def _remarks(problem: Problem, estimate: Estimate) -> list[str]:
    # ASCII only, so that printing cannot fail on a console with a narrow encoding.
    notes = [] if type(problem.loss) is Loss else [f"{type(problem.loss).__name__} loss"]
    if problem.scale is not None:
        notes.append(f"sigma = {problem.scale:.3g} from the scatter without outliers")
    if not problem.knows_noise:
        notes.append("no sigma: the errors come from the scatter")
    remark = f" ({'; '.join(notes)})" if notes else ""
    lines = [f"reduced chi2 = {estimate.reduced_chi2:.5g}{remark}"]
    if estimate.skipped:
        lines.append(f"NaN left out {estimate.skipped} of {problem.data.size} numbers.")
    if len(minima := estimate.minima) > 1:
        variance = 1 if problem.knows_noise else estimate.reduced_chi2
        agreeing = np.sum(minima <= np.fmin.reduce(minima) + 0.01 * variance)
        lines.append(f"{agreeing} of {len(minima)} starts reached this minimum.")
    labels = np.array(problem.parameters.layout.labels)
    if estimate.undetermined.any():
        lines.append(
            f"The data do not determine {', '.join(labels[estimate.undetermined])}. "
            "Hold one of them with fixed=, or try another start."
        )
    if estimate.at_bound.any():
        lines.append("An error ignores the bounds. For a parameter at one, use interval().")
    if not estimate.converged:
        lines.append(
            f"The fit did not converge in {estimate.steps} steps: this is only the best point "
            "reached. Try another start, bounds that keep the model finite, or a larger max_steps."
        )
    return lines
