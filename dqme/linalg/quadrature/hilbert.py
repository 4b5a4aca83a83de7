"""The principal value P∫ f(ν) / (x − ν) dν over the real line, for an f of unknown scale.

One mesh of Gauss panels is adapted to f, and then serves every x. SciPy's Cauchy quadrature is
not a JAX function, and an FFT needs the scale and a uniform grid.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dqme._failure import nan_unless
from dqme._precision import epsilon, half_digits, real_dtype
from dqme.linalg.basics import probes
from dqme.linalg.eigenproblems.hermitian import taylor_coefficients

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
# From the values on a panel to its two highest Legendre coefficients, which measure its error.
_TAIL = np.linalg.inv(np.polynomial.legendre.legvander(_NODES, len(_NODES) - 1))[-2:]
_FIRST_PANELS, _ROUNDS, _SPLITS = 48, 16, 12
TOLERANCE = 1e-4


def principal_value(f: Callable[[Array], Array], x: Array, kinks: Array) -> Array:
    """Return the integral at each `x`, or NaN if it misses `TOLERANCE` or diverges.

    `f` takes a vector of points to a matrix, with a column for each component. It is smooth but
    at zero and at the `kinks`; other kinks cost panels.
    """
    fixed = jax.lax.stop_gradient(x)
    series = _cubic(f, fixed)
    mix = np.abs(probes(series.shape[-1]))

    def sample(points: Array) -> tuple[Array, Array]:
        values = jax.lax.stop_gradient(f(points))
        # Formulas for spectra often overflow far out, where the spectrum is nothing.
        finite = jnp.isfinite(values).all(axis=1)
        return jnp.where(finite, values @ mix, 0), finite

    edges = _mesh(lambda x: sample(x)[0], jnp.abs(fixed).max(), jax.lax.stop_gradient(kinks))
    centres, halves = (edges[1:] + edges[:-1]) / 2, jnp.diff(edges) / 2
    nodes, weights = _nodes(edges), (halves[:, None] * _WEIGHTS).ravel()
    samples, finite = sample(nodes)
    errors, outermost = _errors(edges, samples), jnp.abs(samples[0] - samples[-1])
    values = jnp.where(finite[:, None], f(jnp.where(finite, nodes, nodes[jnp.argmax(finite)])), 0)

    def integrate(point: tuple[Array, Array]) -> tuple[Array, Array]:
        x, series = point
        start = jax.lax.stop_gradient(x)
        step, offsets = x - start, nodes - start
        # The pole is taken out as f(x) / (x − ν), whose integral between the far ends is known.
        # What is left is a difference quotient, and each derivative divides its rounding by x − ν
        # once more. So where f equals its cubic at x, the cubic's exact quotient stands in.
        close = _on_cubic(jax.lax.stop_gradient(series) @ mix, offsets, samples)
        close |= jnp.abs(offsets) <= half_digits() * weights
        kernel = jnp.where(close, 0, weights / jnp.where(close, 1, step - offsets))
        pole = 2 * x / edges[-1] - kernel.sum()
        m0, m1, m2 = (jnp.where(close, weights * offsets**k, 0).sum() for k in range(3))
        quotients = jnp.stack([0, m0, m1 + step * m0, m2 + step * (m1 + step * m0)])
        powers = jnp.stack([step**k for k in range(4)])
        total = kernel @ values + (pole * powers - quotients) @ series
        distance = jnp.abs(start - centres)
        return total, jnp.sum(errors * jnp.where(distance <= 2 * halves, 1, halves / distance) ** 3)

    points = (x, series)
    totals, error = (
        jax.lax.map(integrate, points, batch_size=4096)
        if len(x) > 4096
        else jax.vmap(integrate)(points)
    )
    size = jnp.abs(totals).max() + half_digits() * jnp.abs(values).max() / TOLERANCE**0.5
    return nan_unless(error.max() + outermost <= 10 * TOLERANCE * size, totals)


def _cubic(f: Callable[[Array], Array], x: Array) -> Array:
    """Return four Taylor coefficients, shape (x, 4, components), or 0 for any that diverge."""
    lower, higher = jax.jvp(lambda x: taylor_coefficients(f, x), (x,), (jnp.ones_like(x),))
    series = jnp.stack([lower[0], lower[1], lower[2] / 2, higher[2] / 6], axis=1)
    return jnp.where(jnp.isfinite(series) | jnp.isnan(series[:, :1]), series, 0)


def _on_cubic(series: Array, offsets: Array, samples: Array) -> Array:
    """Return which samples the series predicts to rounding. This needs no scale of f."""
    predicted = series[0] + offsets * (series[1] + offsets * (series[2] + offsets * series[3]))
    # A flat f is predicted however far out, where the cube of an offset would overflow.
    in_range = jnp.abs(offsets) < np.finfo(real_dtype()).max ** 0.3
    return in_range & (jnp.abs(samples - predicted) < 64 * epsilon() * jnp.abs(samples))


def _nodes(edges: Array) -> Array:
    return ((edges[1:] + edges[:-1])[:, None] / 2 + jnp.diff(edges)[:, None] / 2 * _NODES).ravel()


def _errors(edges: Array, samples: Array) -> Array:
    """Return the error of a polynomial on each panel."""
    tails = samples.reshape(-1, len(_NODES)) @ _TAIL.T
    return jnp.abs(tails).sum(axis=1) * (jnp.diff(edges) > 0)


def _mesh(f: Callable[[Array], Array], reach: Array, kinks: Array) -> Array:
    """Return the edges of the panels, whose two ends are opposite."""
    octaves = np.finfo(real_dtype()).maxexp // 16 + 40
    scan = jnp.exp2(jnp.arange(-8 * octaves, 8 * octaves) / 8)
    heights = jnp.abs(f(jnp.concatenate([scan, -scan]))).reshape(2, -1).max(axis=0)
    scale = jnp.max(jnp.where(heights >= heights.max() / 10, scan, 0))
    span = epsilon() ** -0.45
    side = jnp.geomspace(scale / span, span * jnp.maximum(scale, reach), _FIRST_PANELS)
    edges = jnp.concatenate([side, -side, kinks, jnp.zeros(1)])
    # Panels yet to be made wait at the far end, with no width.
    edges = jnp.sort(jnp.concatenate([edges, jnp.full(_ROUNDS * _SPLITS, side[-1])]))

    def split_worst(_: int, edges: Array) -> Array:
        worst = jax.lax.top_k(_errors(edges, f(_nodes(edges))), _SPLITS)[1]
        return jnp.sort(edges.at[-_SPLITS:].set((edges[worst] + edges[worst + 1]) / 2))

    return jax.lax.fori_loop(0, _ROUNDS, split_worst, edges)
