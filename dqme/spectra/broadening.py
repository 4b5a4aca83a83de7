"""What widens a measured line: the response of a spectrometer, and static disorder."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, Inexact, PyTree

from dqme._checks import as_count, as_grid, as_nonnegative, as_real
from dqme._compile import full_precision
from dqme._failure import SolverError, is_traced, nan_unless
from dqme._precision import epsilon

_ORDER = 16  # Gauss-Legendre nodes in a panel
_PIECES = 4  # into which a panel is split, and which are evaluated in one call
_MAX_REALISATIONS = 2**20


class _Response(NamedTuple):
    """A response of unit area and width, integrated over `stretch(u)` for |u| < `reach`."""

    density: Callable[[Array], Array]
    stretch: Callable[[Array], Array]
    reach: float


_GAUSSIAN = _Response(lambda x: 2 * math.sqrt(math.log(2) / math.pi) * 16 ** -(x**2), jnp.array, 4)
# Each decade of the slowly falling wings gets the same length, out to a remainder of 1e-13.
_LORENTZIAN = _Response(lambda x: 2 / math.pi / (1 + 4 * x**2), lambda u: jnp.sinh(u) / 2, 30)


@full_precision
def broaden(
    function: Callable[[Array], ArrayLike],
    frequencies: Float[ArrayLike, " frequencies"],
    *,
    gaussian: Float[ArrayLike, ""] | None = None,
    lorentzian: Float[ArrayLike, ""] | None = None,
    panels: int = 256,
    rtol: float | None = None,
) -> Inexact[Array, " frequencies"]:
    r"""Return $\int f(\nu) R(\omega - \nu)\,d\nu$: a spectrum as a spectrometer records it.

    The quadrature adapts at each frequency, so any grid will do, and a line may be far narrower
    or far wider than the response. A narrow line is found by its wings. One that has none, such
    as a Gaussian below a hundredth of the width, can fall between the samples.

    Args:
        function: The continuous spectrum $f$, from a vector of frequencies to as many values.
        frequencies: Where the result is wanted.
        gaussian, lorentzian: The full width at half maximum of $R$, which has unit area. Give
            one. For a Lorentzian, `resolution=` of the library's spectra is exact and faster.
        panels: The most intervals of 16 samples for one frequency. The search starts from an
            eighth of them.
        rtol: The bound on the estimated error at each frequency: 1e-6, or 1e-4 in single
            precision. The estimate is cautious, and a smooth line comes out far more exact.

    Raises:
        SolverError: If `panels` are too few. Under a transformation the result is NaN.

    >>> print(dqme.broaden(jnp.cos, [0.0], gaussian=1.0))
    [0.913777...]
    """
    if (gaussian is None) == (lorentzian is None):
        raise ValueError("Give exactly one of gaussian= and lorentzian=, the response's width.")
    if lorentzian is None:
        response, width = _GAUSSIAN, as_nonnegative(gaussian, "gaussian", strictly=True)
    else:
        response, width = _LORENTZIAN, as_nonnegative(lorentzian, "lorentzian", strictly=True)
    grid = jnp.asarray(as_grid(frequencies, "frequencies"))
    panels, tolerance = as_count(panels, "panels", minimum=32), _as_tolerance(rtol)
    if not callable(function):
        raise ValueError(
            f"function is of type {type(function).__name__}, but must be callable. "
            "Pass lambda frequencies: spectrum, rather than its values on a grid."
        )
    # Outside the loops, so that the function can still raise its own errors.
    if (shape := np.shape(function(grid))) != grid.shape:
        raise ValueError(f"function returns shape {shape} for frequencies of shape {grid.shape}.")

    integrand = functools.partial(_integrand, function, response, grid, width)
    mesh = _refine(integrand, response.reach, len(grid), panels, tolerance)
    return _checked(
        _integrate(integrand, mesh),
        _converged(mesh, tolerance),
        f"The convolution did not converge with panels={panels}. Raise panels, or rtol if the "
        "function is noisy, and check that it is bounded.",
    )


@full_precision
def disorder_average(
    function: Callable[[Any], PyTree],
    widths: PyTree[Float[ArrayLike, "..."]],
    *,
    points: int | None = None,
    rtol: float | None = None,
) -> PyTree:
    """Return the mean of `function(offsets)` over independent Gaussian offsets of zero mean.

    Args:
        function: From offsets, which are arranged like `widths`, to any pytree of arrays.
        widths: The standard deviations: a number, an array, or a pytree such as a dict.
        points: The order of the Gauss-Hermite rule for each offset: 64 for one or two offsets,
            and fewer for more. A line of full width γ needs about 200 (σ/γ)².
        rtol: The bound on the estimated error, relative to the largest mean magnitude in each
            array of the result: 1e-6, or 1e-4 in single precision.

    Raises:
        SolverError: If `points` are too few. Under a transformation the result is NaN.

    >>> round(float(dqme.disorder_average(lambda detuning: jnp.cos(2 * detuning), 0.5)), 6)
    0.606531
    """
    sigmas, arrange = ravel_pytree(jax.tree.map(_as_deviations, widths))
    if not (count := len(sigmas)):
        raise ValueError("widths is empty, but must hold at least one standard deviation.")
    default = min(64, max(3, round(4096 ** (1 / count))))
    points = default if points is None else as_count(points, "points", minimum=3)
    tolerance = _as_tolerance(rtol)
    nodes, weights = _hermite_rules(points, count)
    samples = jax.vmap(lambda node: function(arrange(sigmas * node)))(nodes)

    def has_converged(leaf: Array) -> Array:
        error = jnp.abs(jnp.tensordot(weights[1:] - weights[0], leaf, 1)).sum(axis=0)
        return jnp.all(error <= tolerance * jnp.tensordot(weights[0], abs(leaf), 1).max(initial=0))

    return _checked(
        jax.tree.map(lambda leaf: jnp.tensordot(weights[0], leaf, 1), samples),
        jnp.array([has_converged(leaf) for leaf in jax.tree.leaves(samples)]).all(),
        f"The average did not converge with points={points}. Raise points. If the disorder only "
        "shifts a narrow line, use broaden(gaussian=2.3548 * width) instead.",
    )


def _as_tolerance(rtol: float | None) -> Any:
    if rtol is None:
        return 1e-6 if epsilon() < 1e-10 else 1e-4
    return as_nonnegative(rtol, "rtol", strictly=True)


def _as_deviations(value: Any) -> Array:
    sigmas = as_real(value, "widths")
    if not is_traced(sigmas) and np.any(sigmas < 0):
        raise ValueError(f"widths holds {sigmas.min()}, but must not be negative.")
    return nan_unless(sigmas >= 0, sigmas)


def _checked(result: Any, converged: Array, remedy: str) -> Any:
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


def _hermite_rules(points: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes, and rows of weights: the rule, then one check on it for each offset.

    A check has one node fewer along one axis. Its nodes lie between the rule's, so the two err
    in opposite directions. Coarsening all axes at once would let pairs of those signs cancel.
    """

    def rule(order: int) -> np.ndarray:
        nodes, weights = scipy.special.roots_hermitenorm(order)
        # Most nodes of a high order lie where the Gaussian is far below rounding.
        return np.stack([nodes, weights / weights.sum()])[:, abs(nodes) < 10]

    fine, coarse = rule(points), rule(points - 1)
    if (count + 1) * fine.shape[1] ** count > _MAX_REALISATIONS:
        raise ValueError(
            f"points={points} for each of {count} widths is more than {_MAX_REALISATIONS} "
            "realisations. Lower points, or average random samples with jax.vmap."
        )
    nodes, weights = [], []
    for checked in [None, *range(count)]:
        axes = [coarse if axis == checked else fine for axis in range(count)]
        nodes.append(np.stack(np.meshgrid(*(x for x, _ in axes)), -1).reshape(-1, count))
        weights.append(np.prod(np.meshgrid(*(w for _, w in axes)), axis=0).ravel())
    return np.concatenate(nodes), scipy.linalg.block_diag(*weights)


# The quadrature is written here because general ones call the integrand point by point and
# differentiate through their search. This one calls it for all frequencies at once, which lets a
# spectrum share its factorisation, and differentiates only the sum over the final mesh.


class _Mesh(NamedTuple):
    """Panels in u, of shape (frequencies, panels). The first `used` are in use."""

    starts: Array
    lengths: Array
    errors: Array
    magnitudes: Array
    used: Array


def _integrand(
    function: Callable[[Array], ArrayLike],
    response: _Response,
    grid: Array,
    width: Array,
    starts: Array,
    lengths: Array,
) -> Array:
    """Return the terms of the quadrature, of shape (frequencies, panels, nodes)."""
    nodes, weights = np.polynomial.legendre.leggauss(_ORDER)
    u = starts[..., None] + lengths[..., None] * (nodes + 1) / 2
    steps = lengths[..., None] * weights / 2
    # The samples stay put as the grid and the width vary. Their derivatives then fall on the
    # smooth response, instead of cancelling between the two flanks of a narrow line.
    centers = grid[:, None, None]
    anchors, scale = jax.lax.stop_gradient((centers, width))
    offsets, spans = jax.jvp(lambda u: scale * response.stretch(u), (u,), (steps,))
    values = jnp.reshape(function((anchors + offsets).ravel()), u.shape)
    return values * response.density((offsets + (anchors - centers)) / width) * (spans / width)


def _converged(mesh: _Mesh, rtol: float) -> Array:
    magnitudes = mesh.magnitudes.sum(axis=1)
    # Far from every line, the function may be nothing but the rounding error of its peak.
    return jnp.all(mesh.errors.sum(axis=1) <= rtol * magnitudes + epsilon() * magnitudes.max())


def _refine(
    integrand: Callable[[Array, Array], Array], reach: float, size: int, panels: int, rtol: float
) -> _Mesh:
    """Split the worst panel of each frequency until all have converged, or none is left."""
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
        terms = jax.lax.stop_gradient(integrand(starts, lengths))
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


def _integrate(integrand: Callable[[Array, Array], Array], mesh: _Mesh) -> Array:
    """Sum over the mesh a few panels at a time, which bounds the memory of a gradient too."""

    def part(first: Array) -> Array:
        starts, lengths = (jax.lax.dynamic_slice_in_dim(a, first, _PIECES, 1) for a in mesh[:2])
        return integrand(starts, lengths).sum(axis=(1, 2))

    firsts = jnp.arange(0, mesh.starts.shape[1], _PIECES)
    nothing = jnp.zeros_like(jax.eval_shape(part, firsts[0]))

    @jax.checkpoint
    def part_if_used(first: Array) -> Array:
        return jax.lax.cond(first < mesh.used, part, lambda _: nothing, first)

    return jax.lax.map(part_if_used, firsts).sum(axis=0)
