"""The Taylor series in s of the solution of dx/ds = (A₀ + Σ uⱼ(s) Aⱼ) x, for polynomials uⱼ.

With uⱼ = Σ uⱼₘ sᵐ, each term follows from the earlier ones by one product:

    (i + 1) xᵢ₊₁ = A₀ xᵢ + Σⱼ Aⱼ Σₘ uⱼₘ xᵢ₋ₘ

States are rows, in blocks of shape (k, n). Terms are made in chunks, and kept in one array whose
first rows are zeros, so that the sum over m always has the same shape.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from dqme._struct import Struct
from dqme.linalg.basics import weighted_sum
from dqme.linalg.loops import rows_at, with_rows

CHUNK = 4
MOST_TERMS = 128


class Series(Struct):
    """The recurrence on one step.

    Attributes:
        operators: The Aⱼ, called with one vector for each, and with `transposed` and `gradient`.
        polynomials: The uⱼₘ from the highest power down, shape (signals, degree + 1), or None if
            there is only A₀. A third axis gives each row its own.
        unit: A factor on all the Aⱼ: the duration that s = 1 stands for. With the shape
            (k, 1), each row has its own.
    """

    operators: Any
    polynomials: Array | None
    unit: Array

    @property
    def degree(self) -> int:
        """The degree of the polynomials, which is also the row of the first term."""
        return 0 if self.polynomials is None else self.polynomials.shape[1] - 1

    def begun(self, x: Array, highest: int) -> Array:
        """Return room for the terms up to this order, with `x` as the first."""
        return jnp.pad(x[None], ((self.degree, highest), (0, 0), (0, 0)))

    def started(self, terms: Array, x: Array) -> Array:
        """Put `x` in as the first term."""
        return terms.at[self.degree].set(x)

    def extended(self, terms: Array, first: ArrayLike, last: ArrayLike) -> Array:
        """Add the terms that follow number `first`, up to number `last`."""

        def add(i: Array, terms: Array) -> Array:
            product = self.operators(self._inputs(rows_at(terms, i, self.degree + 1)))
            return with_rows(terms, i + self.degree + 1, product * self._factors(i))

        return jax.lax.fori_loop(first, last, add, terms)

    def pulled_back(self, terms: Array, seeds: Array, order: Array) -> tuple[Array, "Series"]:
        """Return the cotangents of the first term and of the series, from those of all `terms`."""
        degree, polynomials, shape = self.degree, self.polynomials, terms.shape[1:]
        count = 0 if polynomials is None else len(polynomials)
        transposed = self.operators.transposed(shape[1], count + 1)
        ascending = (
            None if polynomials is None else jnp.concatenate(polynomials.swapaxes(0, 1)[::-1])
        )

        def descend(done: Array, carry: tuple) -> tuple:
            (adjoints, images, slopes), i = carry, order - 1 - done
            later = (rows_at(adjoints, i + degree + 1, 1) * self._factors(i))[0]
            total, *driven = transposed(later)
            if ascending is not None:
                image = jnp.stack(driven).reshape(count, -1)
                images = with_rows(images, i, image[None])
                recent = rows_at(images, i, degree + 1).reshape(-1, total.size)
                total += _mixed(ascending[None], recent.reshape(-1, *shape))[0]
                slopes += _overlaps(
                    image.reshape(-1, *shape), rows_at(terms, i, degree + 1), slopes
                )
            total += rows_at(adjoints, i + degree, 1)[0]
            return with_rows(adjoints, i + degree, total[None]), images, slopes

        images = jnp.zeros((len(terms), count, terms[0].size), terms.dtype)
        # For rows with their own polynomials, sums along a row wait until the end: they are slow.
        by_row = polynomials is not None and polynomials.ndim == 3
        start = seeds, images, jnp.zeros((count, degree + 1, *shape[: 2 * by_row]), terms.dtype)
        adjoints, _, slopes = jax.lax.fori_loop(jnp.int32(0), order, descend, start)
        slopes = slopes.sum(axis=-1) if by_row else slopes
        operators = self._operator_cotangent(terms, adjoints, order)
        return adjoints[degree], Series(operators, slopes if count else None, 0 * self.unit)

    def _operator_cotangent(self, terms: Array, adjoints: Array, order: Array) -> Any:
        # A loop of its own, which XLA drops whole where no operator is differentiated.
        def add(chunk: Array, total: Any) -> Any:
            i, n = chunk * CHUNK, terms.shape[-1]
            window = rows_at(terms, i, self.degree + CHUNK)
            spans = (self._inputs(window[j : j + self.degree + 1]) for j in range(CHUNK))
            xs = [jnp.concatenate(parts) for parts in zip(*spans, strict=True)]
            later = rows_at(adjoints, i + self.degree + 1, CHUNK) * self._factors(i, CHUNK)
            return jax.tree.map(jnp.add, total, self.operators.gradient(xs, later.reshape(-1, n)))

        nothing = jax.tree.map(jnp.zeros_like, eqx.filter(self.operators, eqx.is_inexact_array))
        return jax.lax.fori_loop(jnp.int32(0), order // CHUNK, add, nothing)

    def _inputs(self, recent: Array) -> list[Array]:
        """Return what each of the Aⱼ multiplies, from the last terms."""
        last = recent.reshape(len(recent), -1)[-1].reshape(recent.shape[1:])
        return [last] if self.polynomials is None else [last, *_mixed(self.polynomials, recent)]

    def _factors(self, i: Array, count: int = 1) -> Array:
        # From a table, because XLA gives a division a kernel of its own.
        inverses = 1 / np.arange(1, MOST_TERMS, dtype=self.unit.dtype)
        return self.unit * rows_at(inverses, i, count)[:, None, None]


def _mixed(weights: Array, blocks: Array) -> list[Array]:
    """Return Σₘ weights[j, m] blocks[m] for each j. A third axis of weights goes with the rows."""
    if weights.ndim == 3:
        return [weighted_sum(jnp.unstack(w[..., None]), jnp.unstack(blocks)) for w in weights]
    return list((weights @ blocks.reshape(len(blocks), -1)).reshape(-1, *blocks.shape[1:]))


def _overlaps(images: Array, blocks: Array, like: Array) -> Array:
    """Return the cotangent of the weights of `_mixed`, or by rows the terms of its sum."""
    if like.ndim == 4:
        return images[:, None] * blocks
    return images.reshape(len(images), -1) @ blocks.reshape(len(blocks), -1).T


def powers(s: Array, order: ArrayLike, count: int) -> Array:
    """Return `count` powers of `s` along a new last axis, with zeros past `order`."""
    # By squaring: `**` is many times slower, and has no derivative at zero.
    exponents, factors, s = np.arange(count), [], s[..., None]
    for bit in range(count.bit_length()):
        factors.append(jnp.where(exponents >> bit & 1, s, 1))
        s = s * s
    return jnp.where(exponents <= order, functools.reduce(jnp.multiply, factors), 0)
