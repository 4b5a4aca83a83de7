"""A Taylor series whose rows each take a step of their own: its order, and its sums."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dqme._precision import epsilon, real_dtype
from dqme.linalg.basics import magnitude
from dqme.linalg.exponentials.taylor import CHUNK, Series, powers
from dqme.linalg.loops import batch_any, batch_max, rows_at, with_rows
from dqme.linalg.sensitivities import differentiable

HIGHEST_ORDER = 32


def longest_radians() -> float:
    """Return the longest step to try, by a rough norm. Rounding grows with its exponential."""
    return min(7, -math.log(epsilon()) / 3.5)


def order_for(radians: Array, tolerance: float) -> Array:
    """Return the order, shared by a batch, that the exponential of so many radians needs."""
    reaches = [(tolerance * math.factorial(k)) ** (1 / k) for k in range(1, HIGHEST_ORDER + 1)]
    return batch_max(jnp.sum(radians > np.array(reaches, real_dtype())))


def expand(
    series: Series, rows: Array, norms: Any, tolerance: float, wanted: Array, lowest: Any = 0
) -> tuple[Array, Array, Array]:
    """Add terms, without derivatives, until those of the `wanted` rows are small.

    `norms` are roughly those of the Aⱼ. Return the terms, the order, which is no less than
    `lowest`, and for each row the s up to which they are good.
    """
    series, rows = jax.lax.stop_gradient((series, rows))
    # What each of the last terms adds to those that are left out.
    shares = jnp.pad(jnp.array([[0.25], [1.0]]), ((max(series.degree - 1, 0), 0), (0, 0)))
    if series.polynomials is not None:
        factors = norms[1:, None, None] * series.unit.T
        strengths = jnp.sum(factors * magnitude(series.polynomials), axis=0)
        shares = jnp.maximum(jnp.minimum(strengths / 8, 1), shares)
    scale = jnp.sum(rows * rows, axis=-1)

    def excess(sizes: Array, order: Array) -> Array:
        return jnp.max(shares * rows_at(sizes, order, len(shares)), axis=0) / tolerance

    def extend(state: tuple) -> tuple:
        order, terms, sizes, _ = state
        terms = series.extended(terms, order, order + CHUNK)
        new = jnp.sum(rows_at(terms, order + series.degree + 1, CHUNK) ** 2, axis=-1) / scale
        sizes, order = with_rows(sizes, order + len(shares), jnp.sqrt(new)), order + CHUNK
        unsettled = batch_any(jnp.any(wanted & (excess(sizes, order) > 1))) | (order < lowest)
        return order, terms, sizes, unsettled & (order < HIGHEST_ORDER)

    # The size of the first term stands in for those before it.
    sizes = jnp.zeros((HIGHEST_ORDER + len(shares), len(rows))).at[: len(shares)].set(1)
    start = jnp.int32(0), series.begun(rows, HIGHEST_ORDER), sizes, jnp.asarray(True)
    order, terms, sizes, _ = jax.lax.while_loop(lambda state: state[3], extend, start)

    # Terms that grow before they cancel cost digits. One in each chunk shows how far they do.
    peaks = sizes[len(shares) + CHUNK - 1 :: CHUNK] * (epsilon() / tolerance)
    orders = np.arange(CHUNK, HIGHEST_ORDER + 1, CHUNK, dtype=real_dtype())[:, None]
    reach = jnp.minimum(excess(sizes, order) ** (-1 / order), (peaks ** (-1 / orders)).min(0))
    return terms, order, jnp.where(jnp.isfinite(sizes.sum(axis=0)), reach, jnp.nan)


def summed(terms: Array, first: int, order: Any, s: Array) -> Array:
    """Return Σ terms[first + k] sᵏ by Horner's rule, up to an `order` of whole chunks."""

    def descend(done: Array, total: Array) -> Array:
        for term in list(rows_at(terms, first + order - CHUNK * (done + 1), CHUNK))[::-1]:
            total = term + s[:, None] * total
        return total

    last = rows_at(terms, first + order, 1)[0]
    return jax.lax.fori_loop(0, order // CHUNK, descend, last, unroll=isinstance(order, int))


def sum_with_derivatives(series: Series, x: Array, s: Array, terms: Array, order: Any) -> Array:
    """Return the same with every derivative, from `terms` that were made from `x` without any."""
    total = summed(terms, series.degree, order, jax.lax.stop_gradient(s))
    return differentiable([total], (series, x, s), (terms, order), _sum, _pull_back)[0]


def _terms(series: Series, x: Array, record: tuple) -> Array:
    terms, order = record
    return series.extended(series.started(jnp.zeros_like(terms), x), 0, order)


def _sum(inputs: tuple, record: tuple) -> list[Array]:
    series, x, s = inputs
    return [summed(_terms(series, x, record), series.degree, record[1], s)]


def _pull_back(
    moving: tuple, inputs: tuple, record: tuple, cotangents: Sequence[Array], fresh: bool
) -> tuple:
    (series, x, s), order, (of_sum,) = inputs, jnp.int32(record[1]), cotangents
    terms = record[0] if fresh else _terms(series, x, record)
    weights = jnp.pad(powers(s, order, len(terms) - series.degree).T, ((series.degree, 0), (0, 0)))
    of_x, of_series = series.pulled_back(terms, weights[:, :, None] * of_sum, order)
    slope = jax.jvp(lambda s: summed(terms, series.degree, order, s), (s,), (jnp.ones_like(s),))
    every = of_series, of_x, jnp.sum(slope[1] * of_sum, axis=1)
    return jax.tree.map(lambda m, c: None if m is None else c, moving, every, is_leaf=_is_none)


def _is_none(node: Any) -> bool:
    return node is None
