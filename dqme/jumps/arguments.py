"""The checks on the arguments of `trajectories`."""

from typing import Any

import numpy as np
from jaxtyping import Array

from dqme._failure import is_traced
from dqme._precision import epsilon
from dqme.generators.base import Generator
from dqme.generators.lindblad import Lindblad, as_open_generator
from dqme.generators.spaces import Kets
from dqme.jumps.ensemble import RATE_ROUNDINGS
from dqme.signals.base import Signal


def as_jump_generator(value: Any) -> Generator:
    """Return a sum of Lindblad equations with no rate that is known to be negative."""
    generator = as_open_generator(value)
    for term in generator.terms:
        if not isinstance(term, Lindblad):
            raise ValueError(
                f"generator holds a {type(term).__name__}, which has no jump operators. Pass a "
                "Lindblad, a sum of them or a Hamiltonian; redfield.lindblad() gives the secular "
                "form of a Redfield equation. evolve() takes any generator."
            )
        if is_traced(term.rates) and not isinstance(term.rates, tuple):
            continue
        given = term.rates if isinstance(term.rates, tuple) else np.asarray(term.rates)
        rates = np.array([0 if isinstance(r, Signal) or is_traced(r) else r for r in given])
        if (
            wrong := np.flatnonzero(rates < -RATE_ROUNDINGS * epsilon() * rates.max(initial=0))
        ).size:
            raise ValueError(
                f"rates[{wrong[0]}] is {rates[wrong[0]]}, but must not be negative: it is the "
                "probability of a jump per unit time. evolve() takes negative rates."
            )
    return generator


def as_ket(value: Any, space: Kets) -> Array:
    """Return the initial state, which must be a ket that is not zero."""
    ket = space.as_state(value, "state")
    if ket.ndim != 1:
        raise ValueError(
            f"state has shape {ket.shape}, but must be a ket of shape {space.shape}. For a density "
            "matrix, add the results for its eigenvectors, weighted by its eigenvalues."
        )
    if not is_traced(ket) and not np.any(ket):
        raise ValueError("state is zero, but must be a ket that can be normalised.")
    return ket
