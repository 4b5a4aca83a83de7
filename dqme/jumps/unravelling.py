"""A Lindblad equation as trajectories see it: a drift between jumps, and the jumps.

Kets are rows of 2d real numbers, the real parts and then the imaginary ones. Each row has a time
of its own, so signals scale the products with constant operators and no K(t) is ever formed.
"""

import functools
import itertools
import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dqme.generators.base import Generator
from dqme.linalg.basics import adjoint, by_real_parts, magnitude
from dqme.operators.driven import Driven
from dqme.operators.sparse import Sparse, add_all, norm_bound
from dqme.signals.base import Signal


def to_rows(kets: Array) -> Array:
    """Return complex kets as real rows."""
    return jnp.concatenate([kets.real, kets.imag], axis=-1)


def to_kets(rows: Array) -> Array:
    """Undo `to_rows`."""
    return jax.lax.complex(*jnp.split(rows, 2, axis=-1))


def norms_squared(rows: Array) -> Array:
    """Return ‖ψ‖² for each row."""
    return jnp.sum(rows * rows, axis=-1)


class _Term(eqx.Module):
    """A constant operator on rows, times a signal if it has one."""

    signal: Signal | None
    form: Array | tuple[Sparse, Sparse]
    norm: Array

    def __init__(self, signal: Signal | None, real: Any, imag: Any):
        self.signal = signal
        if isinstance(real, Sparse):
            self.form, self.norm = (real, imag), norm_bound(real) + norm_bound(imag)
        else:
            self.form = jnp.block([[real.T, imag.T], [-imag.T, real.T]])
            self.norm = norm_bound(real + 1j * imag)

    def apply(self, times: Array, rows: Array) -> Array:
        if isinstance(self.form, tuple):
            parts = rows.reshape(len(rows), 2, -1).T
            a, b = (op.pattern.multiply(op.values, parts).T for op in self.form)
            rows = jnp.concatenate([a[:, 0] - b[:, 1], a[:, 1] + b[:, 0]], axis=1)
        else:
            rows = rows @ self.form
        if self.signal is None:
            return rows
        values = jax.vmap(self.signal.value)(times)[:, None]
        return to_rows(values * to_kets(rows)) if jnp.iscomplexobj(values) else values * rows

    def bound(self, t: Array) -> Array:
        return self.norm if self.signal is None else self.norm * magnitude(self.signal.value(t))


class Unravelling(eqx.Module):
    """The drift K = −iH − Σ γ L†L / 2 and the channels of a sum of Lindblad equations."""

    terms: tuple[_Term, ...]
    jumps: tuple[Any, ...]
    """Single operators, and stacks of them."""
    rates: tuple[Array | Signal, ...]
    """Single signals, and vectors of numbers."""

    def __init__(self, generator: Generator):
        parts: Any = generator.terms
        drift = [(s, op.imag, -op.real) for part in parts for s, op in _parts(part.hamiltonian)]
        drift += [(s, op.real / -2, op.imag / -2) for part in parts for s, op in _losses(part)]
        terms = [_Term(*term) for term in drift if term[0] is not None]
        for is_sparse in (False, True):
            if alike := [
                (real, imag)
                for signal, real, imag in drift
                if signal is None and isinstance(real, Sparse) == is_sparse
            ]:
                total: Any = add_all if is_sparse else sum
                terms.append(_Term(None, *(total(list(ops)) for ops in zip(*alike, strict=True))))
        self.terms = tuple(terms)
        self.jumps = tuple(op for part in parts for op in _listed(part.jumps))
        self.rates = tuple(rate for part in parts for rate in _listed(part.rates))

    def drift(self, times: Array, rows: Array) -> Array:
        """Return K(t) ψ, for one time to each row or one for all."""
        times = jnp.atleast_1d(times)
        return functools.reduce(operator.add, (term.apply(times, rows) for term in self.terms))

    def bound(self, t: Array) -> Array:
        """Return an upper bound on the norm of K(t)."""
        return functools.reduce(operator.add, (term.bound(t) for term in self.terms))

    def rates_at(self, t: Array) -> Array:
        """Return the rate of every channel."""
        values = (rate.value(t) if isinstance(rate, Signal) else rate for rate in self.rates)
        return jnp.concatenate([jnp.zeros(0), *map(jnp.atleast_1d, values)])

    def jumped(self, t: Array, ket: Array) -> Array:
        """Return L(t) ψ for every channel, shape (channels, d), for one complex ket."""

        def act(op: Any) -> Array:
            return op @ ket if isinstance(op, Sparse) else by_real_parts(op, ket)

        def apply(jump: Any) -> Array:
            terms = (act(op) if s is None else s.value(t) * act(op) for s, op in _parts(jump))
            return jnp.atleast_2d(functools.reduce(operator.add, terms))

        return jnp.concatenate([apply(jump) for jump in self.jumps])

    def can_open(self) -> Array:
        """Return for each channel whether a change of its parameters could make it jump."""
        flexible = [
            jnp.logical_not(rate.pace().vanishes)[None]
            if isinstance(rate, Signal)
            else np.ones(np.size(rate), bool)
            for rate in self.rates
        ]
        acting = [
            np.ones(1, bool)
            if isinstance(jump, Driven | Sparse)
            else jnp.atleast_1d(jnp.any(jump != 0, axis=(-2, -1)))
            for jump in self.jumps
        ]
        return jnp.concatenate(flexible) & jnp.concatenate(acting)


def _listed(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,) if len(value) else ()


def _parts(op: Any) -> list[tuple[Any, Any]]:
    """Return the signals of an operator, None for its constant, with what they scale."""
    if not isinstance(op, Driven):
        return [(None, op)]
    return [(None, op.constant), *zip(op.signals, op.operators, strict=True)]


def _losses(part: Any) -> list[tuple[Any, Any]]:
    """Return Σ γ L†L of one Lindblad equation, in the form of `_parts`."""
    jumps, rates = part.jumps, part.rates
    losses, singles = [], list(range(len(jumps)))
    if not isinstance(jumps, tuple) and len(jumps):
        singles = [i for i in singles if isinstance(rates, tuple) and isinstance(rates[i], Signal)]
        if singles:
            steady = jnp.array([0.0 if i in singles else rate for i, rate in enumerate(rates)])
        weighted = (steady if singles else rates)[:, None, None] * jumps
        losses.append((None, jnp.einsum("mki,mkj->ij", jumps.conj(), weighted)))
    for i in singles:
        rate, varies = rates[i], isinstance(rates[i], Signal)
        for (r, a), (s, b) in itertools.product(_parts(jumps[i]), repeat=2):
            factors = (rate if varies else None, None if r is None else r.conj(), s)
            signals = [factor for factor in factors if factor is not None]
            signal = functools.reduce(operator.mul, signals) if signals else None
            losses.append((signal, adjoint(a) @ b if varies else rate * (adjoint(a) @ b)))
    return losses
