"""Searches from many starts, of which only the promising ones are taken to their end."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from dqme.fitting.solver import LevenbergMarquardt
from dqme.linalg.backend import backend, constant, each, replaced

# The share of the starts in each round, and its steps. A few steps settle amplitudes and
# backgrounds, and until then the loss says little about a start.
_ROUNDS = ((1, 5), (1 / 2, 8), (1 / 4, 16), (1 / 8, 60))
_FEWEST_RUNNERS = 4
_TOLERANCE = 1e-3
# Under a trace, as many searches run at once as have about this many entries in their Jacobians.
_BATCH_ENTRIES = 2**18


class Ends(NamedTuple):
    """Where each of several searches stopped, with the loss there, which is NaN if it failed."""

    points: Array
    losses: Array
    converged: Array


def race(solver: LevenbergMarquardt, starts: Array) -> Ends:
    """Return where each start got to. Nothing here has a derivative."""
    xp, count = backend(starts), len(starts)
    solver, starts = constant((solver, starts))
    at_once = max(_BATCH_ENTRIES // (solver.misfit.size * starts.shape[1]), 1)
    ends, finished = Ends(starts, xp.zeros(count, starts.dtype), xp.zeros(count, bool)), False
    for share, steps in _ROUNDS:
        limit, tolerance = (
            xp.minimum(solver.max_steps, steps),
            xp.maximum(solver.tolerance, _TOLERANCE),
        )
        short = dataclasses.replace(solver, tolerance=tolerance, max_steps=limit)

        def search(start: Array, short: LevenbergMarquardt = short) -> tuple[Array, ...]:
            end = short.run(start)
            return end.point, end.loss, end.converged, end.finished

        # One that has finished keeps its result, and leaves its place to another.
        runners = min(count, max(int(share * count), _FEWEST_RUNNERS))
        chosen = xp.argsort(xp.where(finished, np.inf, ends.losses), stable=True)[:runners]
        *found, done = each(search, ends.points[chosen], min(at_once, runners))
        finished = replaced(xp.zeros(count, bool) | finished, chosen, done)
        ends = Ends(*(replaced(old, chosen, new) for old, new in zip(ends, found, strict=True)))
    return ends


def with_winner(starts: Array, ends: Ends | None) -> Array:
    """Return the starts, and after them the best of the ends."""
    if ends is None:
        return starts
    xp = backend(starts)
    best = ends.points[xp.argmin(xp.where(xp.isnan(ends.losses), np.inf, ends.losses))]
    return xp.concatenate([starts, best[None]])
