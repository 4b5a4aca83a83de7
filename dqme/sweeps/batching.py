"""How many points go into a batch."""

import math
from typing import Any

from jax.extend.core import Jaxpr, Literal, jaxprs_in_params

from dqme._checks import as_count

# For each device: enough to hide the cost of a call, and little beside any memory.
_BYTES = 2**26
_POINTS = 4096


def choose_batch_size(requested: Any, jaxpr: Jaxpr, size: int, devices: int, batches: int) -> int:
    """Return a multiple of `devices`. The default cuts `size` points into at least `batches`."""
    if requested is not None:
        return devices * math.ceil(min(as_count(requested, "batch_size"), size) / devices)
    share = min(_POINTS, _BYTES // max(_peak_bytes(jaxpr), 1), size // (batches * devices))
    # A power of two, so that grids of similar size share a compiled program.
    return devices * 2 ** (max(share, 1).bit_length() - 1)


def _peak_bytes(jaxpr: Jaxpr) -> int:
    """Estimate the most memory that the values computed for one point hold at once."""
    live = {id(var): _bytes(var) for var in jaxpr.outvars}
    given = {id(var) for var in (*jaxpr.constvars, *jaxpr.invars)}
    held = peak = sum(live.values())
    # Walking backwards, a value is live from its last use to where it was made.
    for equation in reversed(jaxpr.eqns):
        for var in equation.invars:
            if not isinstance(var, Literal) and id(var) not in given and id(var) not in live:
                live[id(var)] = _bytes(var)
                held += live[id(var)]
        inner = max(map(_peak_bytes, jaxprs_in_params(equation.params)), default=0)
        peak = max(peak, held + inner)
        held -= sum(live.pop(id(var), 0) for var in equation.outvars)
    return peak


def _bytes(var: Any) -> int:
    aval = var.aval
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0
