"""Whether the signals in a generator repeat."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dqme._failure import is_traced
from dqme._precision import epsilon, integration_error
from dqme.signals.base import Elementary, Signal, Variation
from dqme.signals.pieces import find, prepared, replace
from dqme.signals.shapes import Harmonic

# Spread evenly, and never a simple fraction of the period, where a signal might jump.
_PHASES = (np.arange(1, 65) * (5**0.5 - 1) / 2) % 1


class _Repeated(Signal):
    """A table that is continued into the second period if it spans exactly the first."""

    signal: Elementary
    period: Array

    def value(self, t: Array) -> Array:
        ends = self.signal.find_edges()[jnp.array([0, -1])] / self.period
        spans = jnp.all(jnp.abs(ends - jnp.array([0, 1])) <= 16 * epsilon())
        return self.signal.value(jnp.where(spans & (t >= self.period), t - self.period, t))

    def variation(self) -> Variation:
        return self.signal.variation()


def has_period(tree: Any, period: Array) -> Array:
    """Return whether every signal in `tree` repeats its first period."""
    tree, period = jax.lax.stop_gradient((prepared(tree), period))
    # Between its edges too, so that no pulse is too short or too late to be seen.
    edges = [signal.find_edges() for signal in find(tree, Elementary)]
    inside = jnp.concatenate([jnp.zeros(0), *(0.618 * e[1:] + 0.382 * e[:-1] for e in edges)])
    early = jnp.concatenate([_PHASES * period, inside % period, inside % period])
    late = jnp.concatenate([(1 + _PHASES) * period, inside % period + period, inside])
    tree = replace(tree, Elementary, lambda s: _Repeated(s, period) if s.is_table else s)
    repeats = jnp.asarray(True)
    for signal in find(tree, Signal):
        first, second = jax.vmap(jax.vmap(signal.value))(jnp.stack([early, late]))
        repeats &= ~(jnp.abs(second - first).max() > integration_error() * jnp.abs(first).max())
    return repeats


def common_period(tree: Any) -> Array | None:
    """Return the period of signals that are all made of harmonics of one concrete frequency."""
    tones: Any = find(tree, Elementary)
    if not tones or not all(isinstance(s, Harmonic) and not is_traced(s.frequency) for s in tones):
        return None
    frequencies = np.abs([tone.frequency for tone in tones])
    lowest = frequencies.min()
    if lowest == 0:
        return None
    multiples = frequencies / lowest
    whole = np.abs(multiples - multiples.round()) <= 2 * epsilon() * multiples
    return np.asarray(2 * np.pi / lowest, frequencies.dtype) if whole.all() else None  # type: ignore[return-value]
