"""Adaptive Gauss-Legendre quadrature of many integrals at once.

General routines call the integrand point by point and differentiate through their search. This one
calls it for all integrals together, which lets them share a factorisation, and differentiates only
the sum over the final mesh.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dqme._checks import as_nonnegative
from dqme._failure import SolverError, is_traced, nan_unless
from dqme._precision import epsilon

_ORDER = 16  # Gauss-Legendre nodes in a panel
_PIECES = 4  # into which a panel is split, and which are evaluated in one call
NODES_PER_CALL = _PIECES * _ORDER  # for each integral

Integrand = Callable[[Array, Array], Array]
"""From nodes u and weights du, each of shape (integrals, panels, nodes), to the terms f(u) du."""


def integrate(
    integrand: Integrand, reach: float, size: int, panels: int, rtol: float
) -> tuple[Array, Array]:
    """Return `size` integrals over |u| < `reach`, and whether all met `rtol` within `panels`.

    The range stands for the whole line, so an integrand must have died away at both ends.
    """
    mesh = _refine(integrand, reach, size, panels, rtol)
    return _sum(integrand, mesh), _converged(mesh, rtol)


def as_tolerance(rtol: float | None) -> Any:
    """Return `rtol`, or the default for the working precision."""
    if rtol is None:
        return 1e-6 if epsilon() < 1e-10 else 1e-4
    return as_nonnegative(rtol, "rtol", strictly=True)


def checked(result: Any, converged: Array, remedy: str) -> Any:
    """Return a converged result. Otherwise raise `remedy`, or give NaN under a transformation."""
    if is_traced(result, converged):
        return nan_unless(converged, result)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result)):
        raise SolverError(
            "function is not finite at some of the points where it was sampled. If a solve "
            "fails in it, call it directly to see why."
        )
    if not converged:
        raise SolverError(remedy)
    return result


class _Mesh(NamedTuple):
    """Panels in u, of shape (integrals, panels). The first `used` are in use."""

    starts: Array
    lengths: Array
    errors: Array
    magnitudes: Array
    used: Array


def _terms(integrand: Integrand, starts: Array, lengths: Array) -> Array:
    nodes, weights = np.polynomial.legendre.leggauss(_ORDER)
    u = starts[..., None] + lengths[..., None] * (nodes + 1) / 2
    steps = lengths[..., None] * weights / 2
    return integrand(u, steps)


def _converged(mesh: _Mesh, rtol: float) -> Array:
    magnitudes = mesh.magnitudes.sum(axis=1)
    # One integrand may be nothing but the rounding error of the largest.
    return jnp.all(mesh.errors.sum(axis=1) <= rtol * magnitudes + epsilon() * magnitudes.max())


def _refine(integrand: Integrand, reach: float, size: int, panels: int, rtol: float) -> _Mesh:
    """Split the worst panel of each integral until all have converged, or none is left."""
    nodes, _ = np.polynomial.legendre.leggauss(_ORDER)
    # The last Legendre coefficients, one of each parity, measure what a panel fails to resolve.
    # The rule is exact to twice their degree, and derivatives live on that margin.
    last_modes = np.polynomial.legendre.legvander(nodes, _ORDER - 1)[:, -2:]
    rows = jnp.arange(size)[:, None]

    def unfinished(mesh: _Mesh) -> Array:
        has_room = mesh.used + _PIECES - 1 <= panels
        return has_room & ~_converged(mesh, rtol) & ~jnp.isnan(mesh.errors).any()

    def split(mesh: _Mesh) -> _Mesh:
        worst = mesh.errors.argmax(axis=1, keepdims=True)
        lengths = jnp.repeat(mesh.lengths[rows, worst] / _PIECES, _PIECES, axis=1)
        starts = mesh.starts[rows, worst] + lengths * jnp.arange(_PIECES)
        terms = jax.lax.stop_gradient(_terms(integrand, starts, lengths))
        magnitudes = abs(terms).sum(axis=-1)
        # The integrand's height at either end stands for what lies beyond, which may diverge.
        outermost = abs(starts + lengths / 2) + lengths > 0.9999 * reach  # despite rounding
        errors = abs(terms @ last_modes).sum(axis=-1) + outermost * magnitudes / lengths
        slots = jnp.hstack([worst, jnp.tile(mesh.used + jnp.arange(_PIECES - 1), (size, 1))])
        pieces = zip(mesh[:-1], (starts, lengths, errors, magnitudes), strict=True)
        starts, lengths, errors, magnitudes = (a.at[rows, slots].set(new) for a, new in pieces)
        return _Mesh(starts, lengths, errors, magnitudes, mesh.used + _PIECES - 1)

    # An infinite error has each of the first panels split, and so sampled, by the same loop.
    first = panels // (8 * _PIECES)
    zeros = jnp.zeros((size, panels + -panels % _PIECES))
    mesh = _Mesh(
        starts=zeros.at[:, :first].set(np.linspace(-reach, reach, first, endpoint=False)),
        lengths=zeros.at[:, :first].set(2 * reach / first),
        errors=zeros.at[:, :first].set(jnp.inf),
        magnitudes=zeros,
        used=jnp.asarray(first),
    )
    return jax.lax.while_loop(unfinished, split, mesh)


def _sum(integrand: Integrand, mesh: _Mesh) -> Array:
    """Sum over the mesh a few panels at a time, which bounds the memory of a gradient too."""

    def part(first: Array) -> Array:
        starts, lengths = (jax.lax.dynamic_slice_in_dim(a, first, _PIECES, 1) for a in mesh[:2])
        return _terms(integrand, starts, lengths).sum(axis=(1, 2))

    firsts = jnp.arange(0, mesh.starts.shape[1], _PIECES)
    nothing = jnp.zeros_like(jax.eval_shape(part, firsts[0]))

    @jax.checkpoint
    def part_if_used(first: Array) -> Array:
        return jax.lax.cond(first < mesh.used, part, lambda _: nothing, first)

    return jax.lax.map(part_if_used, firsts).sum(axis=0)
