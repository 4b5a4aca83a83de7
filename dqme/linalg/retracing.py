"""Derivatives of a loop that searches for its path, and moves some rows of a matrix in each step.

The search is never differentiated. Each step leaves a *move*, from which a plain function takes
the same rows to the same place, and derivatives of every order are those of that function.
"""

import abc
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array

from dqme.linalg.loops import batch_any
from dqme.linalg.reversal import fold_backwards
from dqme.linalg.sensitivities import differentiable

# Under `jax.checkpoint` with this policy, the search is not repeated only to count its steps.
KEEP_COUNT = jax.checkpoint_policies.save_only_these_names("count")


class Search(eqx.Module):
    """The loop. Its state has `rows` and `with_rows(rows)`, and a move has the indices `chosen`.

    An index past the last row stands for no row.
    """

    @abc.abstractmethod
    def unfinished(self, state: Any) -> Array:
        """Return whether another step is needed. Without that need, a step must choose no row."""

    @abc.abstractmethod
    def advance(self, state: Any) -> tuple[Any, Any]:
        """Return the next state, and the move to it."""

    @abc.abstractmethod
    def retrace(self, rows: Array, move: Any) -> Array:
        """Return where a move takes its chosen `rows`."""

    def run(self, state: Any, room: int | None) -> Any:
        """Return the last state. With the `room` of `fold_backwards`, its rows have derivatives."""
        fixed, start = jax.lax.stop_gradient((self, state))
        end, count = jax.lax.while_loop(
            lambda now: batch_any(fixed.unfinished(now[0])),
            lambda now: (fixed.advance(now[0])[0], now[1] + 1),
            (start, jnp.int32(0)),
        )
        if room is None:
            return end
        inputs, path = (self, state.rows), (start, checkpoint_name(count, "count"), room)
        return end.with_rows(*differentiable([end.rows], inputs, path, _replay, _sweep_back))


def _step(search: Search, state: Any, derivatives: bool) -> tuple[Any, tuple[Array, Any]]:
    """Return the next state, and the chosen rows as they were with their move."""
    after, move = jax.lax.stop_gradient(search).advance(jax.lax.stop_gradient(state))
    places = state.rows.at[move.chosen]
    if derivatives:
        # The values are those of the search, so that rounding cannot lead to another path.
        rows = search.retrace(places.get(mode="clip"), move)
        rows = after.rows.at[move.chosen].get(mode="clip") + (rows - jax.lax.stop_gradient(rows))
        after = after.with_rows(places.set(rows, mode="drop"))
    return after, (places.get(mode="clip"), move)


def _replay(inputs: tuple, path: tuple) -> list[Array]:
    (search, rows), (start, count, _) = inputs, path
    state = start.with_rows(rows)
    return [jax.lax.fori_loop(0, count, lambda _, now: _step(search, now, True)[0], state).rows]


def _sweep_back(
    moving: tuple, inputs: tuple, path: tuple, cotangents: Sequence[Array], fresh: bool
) -> tuple:
    (search, rows), (start, count, room) = inputs, path

    def undo(record: tuple[Array, Any], carry: tuple) -> tuple:
        (before, move), (total, of_rows) = record, carry

        def retrace(numbers: Search, before: Array) -> Array:
            return eqx.combine(numbers, search).retrace(before, move)

        places, pull = of_rows.at[move.chosen], jax.vjp(retrace, moving[0], before)[1]
        of_search, of_before = pull(places.get(mode="fill", fill_value=0))
        return jax.tree.map(jnp.add, total, of_search), places.set(of_before, mode="drop")

    carry = jax.tree.map(jnp.zeros_like, moving[0]), cotangents[0]
    total, of_rows = fold_backwards(
        lambda now: _step(search, now, not fresh), undo, start.with_rows(rows), count, carry, room
    )
    return total, None if moving[1] is None else of_rows
