"""The description of a model, and the NumPy pieces to write one with."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import dqme

SX, SY, SZ = np.array([[0.0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1])


class Smooth(NamedTuple):
    """A real signal `formula(t, xp)`, where `xp` is `math` or `jax.numpy`, as suits the library."""

    formula: Callable
    for_dqme: Callable


class Sliced(NamedTuple):
    """A real signal that is `values[i]` from `edges[i]` up to `edges[i + 1]`, and zero outside."""

    edges: Sequence[float]
    values: Sequence[float]

    def for_dqme(self):
        return dqme.signals.PiecewiseConstant(self.edges, self.values)


class Model(NamedTuple):
    """H = hamiltonian + Σ signal(t) operator over the drives. The jumps include their rates."""

    hamiltonian: np.ndarray
    state: np.ndarray
    times: np.ndarray
    observable: np.ndarray
    drives: Sequence[tuple[Smooth | Sliced, np.ndarray]] = ()
    jumps: Sequence[np.ndarray] = ()

    @property
    def stays_a_ket(self):
        return self.state.ndim == 1 and not self.jumps


def function(formula):
    in_jax = functools.partial(formula, xp=jnp)  # made once, since a new function compiles again
    return Smooth(formula, lambda: dqme.signals.Function(in_jax))


def gaussian(amplitude, center, width):
    return Smooth(
        lambda t, xp: amplitude * xp.exp(-0.5 * ((t - center) / width) ** 2),
        lambda: dqme.signals.Gaussian(amplitude, center, width),
    )


def harmonic(amplitude, frequency):
    return Smooth(
        lambda t, xp: amplitude * xp.cos(frequency * t),
        lambda: dqme.signals.Harmonic(amplitude, frequency),
    )


def tensor(*factors):
    return functools.reduce(np.kron, factors)


def embed(operator, site, levels):
    return tensor(*(operator if i == site else np.eye(n) for i, n in enumerate(levels)))


def destroy(levels):
    return np.diag(np.sqrt(np.arange(1.0, levels)), 1)


def lowering(*levels):
    """Return the lowering operator of each part of a composite system."""
    return [embed(destroy(n), site, levels) for site, n in enumerate(levels)]


def paulis(spins):
    """Return the lists of σx, σy and σz on each spin."""
    return [[embed(op, site, [2] * spins) for site in range(spins)] for op in (SX, SY, SZ)]


def basis(levels, index):
    return np.eye(levels)[index]


def normalised(ket):
    return ket / np.linalg.norm(ket)


def coherent(levels, alpha):
    return normalised(np.cumprod(np.r_[1, alpha / np.sqrt(np.arange(1, levels))]))
