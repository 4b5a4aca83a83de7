"""What a plain call can foresee of an evolution, before it compiles a solver."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dqme._compile import Effort, kernel_with
from dqme._failure import is_traced
from dqme._precision import real_dtype
from dqme.dynamics.grid import TimeGrid
from dqme.linalg.basics import magnitude, probes
from dqme.prepare import Equation
from dqme.signals.pieces import edges_by_clock, pinned, prepared

# The span is cut at the edges of the signals, and into this many equal parts.
_PARTS = 32
# A signal's timescale takes about as much work as this many radians.
_RADIANS_PER_TIMESCALE = 2
_CHEAP_PRODUCT = 10_000


class Stretches(NamedTuple):
    """The span between increasing `nodes`, with rough figures for each stretch."""

    nodes: Any
    rates: Any
    """The norm of the equation's matrix, or how fast its signals vary if that is more."""
    decays: Any
    """The mean rate at which the coordinates decay."""
    resting: Any
    """Whether the equation is constant."""
    edges: Any
    """Those of all the signals, in order, within the span or not."""

    @property
    def radians(self) -> np.ndarray:
        """The rate times the length."""
        return self.rates * np.diff(self.nodes)

    @property
    def segments(self) -> np.ndarray:
        """For each stretch, how many edges come before it."""
        return np.searchsorted(self.edges, self.nodes[:-1], side="right")


class Outlook:
    """The `stretches` of an equation on a grid, found when first asked for."""

    def __init__(self, equation: Equation, grid: TimeGrid):
        self.equation, self.grid = equation, grid

    @property
    def is_concrete(self) -> bool:
        """Whether the stretches can be known."""
        return not is_traced(self.equation, self.grid) and not is_traced(self._numbers)

    @functools.cached_property
    def _numbers(self) -> Array:
        nodes = np.linspace(self.grid.start, self.grid.times[-1], _PARTS + 1, dtype=real_dtype())
        return _survey(self.equation, nodes)

    @functools.cached_property
    def stretches(self) -> Stretches:
        """One small program, whatever the number of times."""
        nodes, rates, decays, resting, edges = np.asarray(self._numbers, float)
        return Stretches(nodes, rates[1:], decays[1:], resting[1:] > 0, edges[_PARTS + 1 :])


def largest_rate(equation: Equation) -> Array:
    """Return roughly the largest eigenvalue of a constant equation, by the power method."""
    operators = jax.lax.stop_gradient(equation).ready().at(0.0)

    def stretch(x: Array, _: None) -> tuple[Array, Array]:
        x = operators([x])
        size = magnitude(x).max()
        return x / jnp.where(size > 0, size, 1), size

    sizes = jax.lax.scan(stretch, jnp.asarray(probes(equation.real_size)), length=8)[1]
    return jnp.sqrt(sizes[-1]) * jnp.sqrt(sizes[-2])


@kernel_with(lambda equation, _: Effort.LEAST if equation.cost < _CHEAP_PRODUCT else Effort.LIGHT)
def _survey(equation: Equation, nodes: Array) -> Array:
    """Return the fields of `Stretches` as the rows of one array, which is quickest to fetch."""
    equation, probe = prepared(equation).ready(), probes(equation.real_size)
    by_clock, choices = (
        edges_by_clock(equation),
        np.eye(len(equation.signals) + 1, dtype=probe.dtype),
    )
    images = equation.operators_at(nodes[0])(list(choices[:, :, None] * probe))
    norms = largest_rate(equation)[None] if equation.is_constant else magnitude(images).max(axis=1)

    def figures(t: Array) -> Array:
        pieces = [jnp.searchsorted(edges, t, side="right") for edges in by_clock]
        now = pinned(equation, pieces)  # type: ignore[arg-type]
        weights, timescale = now.weights(t), now.timescale()
        rate = jnp.maximum(magnitude(weights) @ norms, _RADIANS_PER_TIMESCALE / timescale)
        decay = magnitude(weights @ (images @ probe)) / (probe @ probe)
        return jnp.stack([rate, decay, jnp.isinf(timescale)])

    edges = jnp.concatenate([jnp.full_like(nodes, -jnp.inf), *by_clock])
    if len(edges) > len(nodes):
        inside = jnp.clip(edges[len(nodes) :], nodes[0], nodes[-1])
        nodes, edges = jnp.sort(jnp.stack([jnp.concatenate([nodes, inside]), edges]))
    found = jax.vmap(figures, out_axes=1)((nodes + jnp.roll(nodes, 1)) / 2)
    return jnp.concatenate([nodes[None], found, edges[None]])
