"""Finds the natural size of each array of parameters, so that their units do not matter.

The starting values cannot tell: a pulse often starts at zero or as faint noise. So each array in
turn is moved until the loss bends away from its tangent by a set amount. In units of those
distances, the loss curves alike in all of them. The moves also lead off a stationary start.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dqme._compile import kernel
from dqme.control.search import Point, Search
from dqme.linalg.basics import scaled_norm
from dqme.linalg.bounds import Bounds

_BEND = 0.01  # as a share of the size of the loss
_MAX_FACTOR = 100.0  # between two distances that are tried
_MAX_TRIES = 10  # for one array


class ScaleProbe(Search):
    """`owner` gives the array that each entry belongs to, and `distances` has one for each."""

    start: Point
    box: Bounds
    owner: Array
    direction: Array
    guesses: Array
    distances: Array
    array: Array
    tries: Array

    @property
    def scales(self) -> Array:
        """The size of each entry of the vector."""
        return self.distances[self.owner]

    def tell(self, point: Point) -> Self:
        start, move = self.start, point.x - self.start.x
        size = jnp.maximum(jnp.abs(start.loss), jnp.abs(start.gradient * start.x).sum())
        bend = jnp.abs(point.loss - start.loss - start.gradient @ move)
        factor = jnp.where(bend == 0, jnp.inf, jnp.sqrt(_BEND * size / bend))
        factor = jnp.clip(jnp.where(point.is_finite, factor, 0), 1 / _MAX_FACTOR, _MAX_FACTOR)

        asked, moved = self.distances[self.array], scaled_norm(move)
        at_bound = (moved < asked / 2) & (factor > 1) & (point.x != self._unclipped()).any()
        found = at_bound | ((factor > 1 / 3) & (factor < 3))
        gave_up = ~found & (self.tries + 1 >= _MAX_TRIES)
        distance = jnp.where(at_bound, moved, jnp.where(moved > 0, moved, asked) * factor)
        distance = jnp.where(gave_up | (distance == 0), self.guesses[self.array], distance)
        return self.replace(
            distances=self.distances.at[self.array].set(distance),
            array=self.array + (found | gave_up),
            tries=jnp.where(found | gave_up, 0, self.tries + 1),
        ).with_trial()

    def with_trial(self) -> Self:
        """Return the state with the trial that belongs to its array and distance."""
        done = self.array >= len(self.distances)
        return self.replace(trial=self.box.clip(self._unclipped()), done=done)

    def _unclipped(self) -> Array:
        return self.start.x + jnp.where(self.owner == self.array, self.scales * self.direction, 0)


@kernel
def start_probe(start: Point, box: Bounds, sizes: list[int]) -> ScaleProbe:
    """Return the probe for a vector that is made of arrays with these `sizes`."""
    owner = jnp.asarray(np.repeat(np.arange(len(sizes)), sizes))

    def norms(vector: Array) -> Array:
        return jnp.stack([scaled_norm(part) for part in jnp.split(vector, np.cumsum(sizes)[:-1])])

    downhill = -box.projected_gradient(start.x, start.gradient)
    inward = jnp.where(start.x < box.upper, 1.0, -1.0)
    slopes, lengths = norms(downhill), norms(start.x)
    direction = jnp.where(slopes[owner] > 0, downhill, inward)
    # Too short a guess costs a try, but too long a one can keep a solver busy for minutes.
    reach = jnp.abs(start.loss) / slopes
    guesses = 0.1 * jnp.where(lengths > 0, lengths, jnp.where((reach > 0) & (reach < 1), reach, 1))
    no, zero = jnp.array(False), jnp.zeros((), int)
    direction = direction / norms(direction)[owner]
    return ScaleProbe(
        start.x, no, no, start, box, owner, direction, guesses, guesses, zero, zero
    ).with_trial()
