"""A fit as a table of text."""

import math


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


def report(
    estimates: dict[str, tuple[float, float]],
    *,
    fixed: tuple[str, ...],
    undetermined: tuple[str, ...],
    reduced_chi2: float,
    weighted: bool,
    converged: bool,
    steps: int,
) -> str:
    """Return a row for each (value, error), with whatever the reader must not overlook."""
    rows = [("parameter", "value", "error")]
    for name, estimate in estimates.items():
        value, error = _value_and_error(*estimate)
        note = "fixed" if name in fixed else "undetermined" if name in undetermined else None
        rows.append((name, value, note or error))
    left, middle, right = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = [f"{name:<{left}}  {value:>{middle}}  {error:>{right}}" for name, value, error in rows]
    # ASCII only, so that printing cannot fail on a console with a narrow encoding.
    remark = "" if weighted else " (no sigma: the errors come from the scatter)"
    lines.append(f"reduced chi2 = {reduced_chi2:.5g}{remark}")
    if undetermined:
        lines.append(
            f"The data do not determine {', '.join(undetermined)}. "
            "Hold one of them with fixed=, or try another start."
        )
    if not converged:
        lines.append(
            f"The fit did not converge in {steps} steps: this is only the best point reached. "
            "Try another start, bounds that keep the model finite, or a larger max_steps."
        )
    return "\n".join(lines)
