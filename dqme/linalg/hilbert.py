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
from dqme._precision import epsilon, real_dtype
from dqme.linalg.basics import probes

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

    def sample(points: Array) -> Array:
        values = jax.lax.stop_gradient(f(points))
        # Formulas for spectra often overflow far out, where the spectrum is nothing.
        return jnp.where(jnp.isfinite(values), values, 0) @ np.abs(probes(values.shape[1]))

    edges, errors = _mesh(
        sample, jax.lax.stop_gradient(jnp.abs(x).max()), jax.lax.stop_gradient(kinks)
    )
    centres, halves = (edges[1:] + edges[:-1]) / 2, jnp.diff(edges) / 2
    nodes, weights = centres[:, None] + halves[:, None] * _NODES, halves[:, None] * _WEIGHTS
    finite = jnp.isfinite(jax.lax.stop_gradient(f(nodes.ravel()))).all(axis=1)
    stand_in = nodes.ravel()[jnp.argmax(finite)]
    values = jnp.where(finite[:, None], f(jnp.where(finite, nodes.ravel(), stand_in)), 0)
    outermost = jnp.abs(sample(edges[:1]) - sample(edges[-1:]))[0]

    def integrate(point: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        x, here, slope = point
        distance = jax.lax.stop_gradient(jnp.abs(x - centres))
        near = distance <= 2 * halves
        # On panels near x, the pole is taken out as f(x) / (x − ν) and integrated exactly.
        hit = jnp.abs(x - nodes) <= epsilon() ** 0.5 * weights
        kernel = jnp.where(hit, 0, weights / jnp.where(hit, 1, x - nodes))
        ends = jnp.diff(near * 1.0, prepend=0, append=0)
        exact = jnp.sum(ends * jnp.log(jnp.abs(jnp.where(ends == 0, 1, x - edges))))
        pole = exact - jnp.sum(near[:, None] * kernel)
        total = kernel.ravel() @ values + pole * here - jnp.sum(hit * weights) * slope
        return total, jnp.sum(
            errors * jnp.where(near, 1, (halves / jnp.where(near, 1, distance)) ** 3)
        )

    here, slope = jax.jvp(f, (x,), (jnp.ones_like(x),))
    points = (x, jnp.where(jnp.isinf(here), 0, here), slope)
    totals, error = (
        jax.lax.map(integrate, points, batch_size=4096)
        if len(x) > 4096
        else jax.vmap(integrate)(points)
    )
    size = jnp.abs(totals).max() + epsilon() ** 0.5 * jnp.abs(values).max() / TOLERANCE**0.5
    return nan_unless(error.max() + outermost <= 10 * TOLERANCE * size, totals)


def _mesh(f: Callable[[Array], Array], reach: Array, kinks: Array) -> tuple[Array, Array]:
    """Return the edges of the panels, and the error of a polynomial on each."""
    octaves = np.finfo(real_dtype()).maxexp // 16 + 40
    scan = jnp.exp2(jnp.arange(-8 * octaves, 8 * octaves) / 8)
    heights = jnp.abs(f(jnp.concatenate([scan, -scan]))).reshape(2, -1).max(axis=0)
    scale = jnp.max(jnp.where(heights >= heights.max() / 10, scan, 0))
    span = epsilon() ** -0.45
    side = jnp.geomspace(scale / span, span * jnp.maximum(scale, reach), _FIRST_PANELS)
    edges = jnp.concatenate([side, -side, kinks, jnp.zeros(1)])
    # Panels yet to be made wait at the far end, with no width.
    edges = jnp.sort(jnp.concatenate([edges, jnp.full(_ROUNDS * _SPLITS, side[-1])]))

    def errors(edges: Array) -> Array:
        nodes = (edges[1:] + edges[:-1])[:, None] / 2 + jnp.diff(edges)[:, None] / 2 * _NODES
        return jnp.abs(f(nodes.ravel()).reshape(nodes.shape) @ _TAIL.T).sum(axis=1) * (
            jnp.diff(edges) > 0
        )

    def split_worst(_: int, edges: Array) -> Array:
        worst = jax.lax.top_k(errors(edges), _SPLITS)[1]
        return jnp.sort(edges.at[-_SPLITS:].set((edges[worst] + edges[worst + 1]) / 2))

    edges = jax.lax.fori_loop(0, _ROUNDS, split_worst, edges)
    return edges, errors(edges)
