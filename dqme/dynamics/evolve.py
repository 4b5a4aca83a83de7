"""A state in time."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from dqme._compile import kernel
from dqme._failure import raise_on_failure
from dqme._limits import MAX_BYTES, check_dense_size
from dqme._printing import Printable
from dqme.dynamics.driver import choose_method, follow
from dqme.dynamics.grid import TimeGrid, time_grid
from dqme.dynamics.method import Method, Orbit
from dqme.dynamics.taylor import DENSE_SIZE
from dqme.generators.base import Generator
from dqme.generators.closed import Schrodinger, as_generator
from dqme.generators.lindblad import Lindblad
from dqme.generators.observables import Expectations, Observables, ObservablesLike, as_observables
from dqme.generators.spaces import Kets
from dqme.linalg.basics import adjoint


class Evolution(Printable):
    """The result of `evolve`.

    Attributes:
        times: The saved times.
        states: The state at each of them, or None if states were not kept.
        expects: Complex expectation values, shape (observables, times), or a dict of rows if
            the observables were a dict; None if there were none.
        final_state: The state at the last time.
        status: A `Status`: 0 on success. After a failure all the numbers are NaN.
    """

    times: Float[Array, " times"]
    states: Inexact[Array, "times ..."] | None
    expects: Expectations | None
    final_state: Inexact[Array, "..."]
    status: Int[Array, ""]


def evolve(
    generator: Generator | Any,
    state: Inexact[ArrayLike, "..."],
    times: Float[ArrayLike, " times"],
    observables: ObservablesLike | None = None,
    *,
    t0: Float[ArrayLike, ""] | None = None,
    save_states: bool | None = None,
    method: Method | None = None,
    max_bytes: float = MAX_BYTES,
) -> Evolution:
    """Solve an equation of motion. The state is never normalised or symmetrised.

    Args:
        generator: The equation. A bare Hamiltonian is a closed system, in which a ket stays a
            ket; under any other generator a ket becomes a density matrix.
        state: A ket, a density matrix or any other operator; populations for `Pauli`.
        times: When to save, in any spacing. They may repeat, but not decrease.
        observables: A list or a dict of operators.
        t0: When `state` holds. The default is `times[0]`.
        save_states: Whether to keep the states. The default is to, if there are no observables.
        method: One of `dqme.methods`. The default is chosen from the generator's structure.
        max_bytes: The limit on any one dense array.

    >>> decay = dqme.Lindblad(None, [dqme.sigmam()], rates=[jnp.log(2)])
    >>> result = dqme.evolve(decay, dqme.basis(2, 0), [0, 1, 2], {"z": dqme.sigmaz()})
    >>> print(result.expects["z"].real.round(9) + 0)
    [ 1.   0.  -0.5]
    """
    generator, initial = as_generator(generator).with_state(state, "state")
    if isinstance(generator, Schrodinger) and initial.ndim == 2 and len(initial) > DENSE_SIZE:
        generator = Lindblad(generator.hamiltonian)  # cheaper than a unitary for each time
    space, grid = generator.space, time_grid(times, t0)
    measured = as_observables(observables, space)
    keep = measured is None if save_states is None else bool(save_states)
    if keep:
        shape = initial.shape if isinstance(space, Kets) else space.shape
        remedy = "Pass observables, or fewer times."
        check_dense_size((len(grid.times), *shape), "The saved states", remedy, max_bytes)
    method = choose_method(method, generator, max_bytes)
    result = _evolve(generator, initial, grid, measured, method, keep, space.is_physical(initial))
    raise_on_failure(result.status, result)
    return result


@kernel
def _evolve(
    generator: Generator,
    state: Array,
    grid: TimeGrid,
    observables: Observables | None,
    method: Method,
    keep: bool,
    physical: bool,
) -> Evolution:
    space, operators = generator.space, None if observables is None else observables.operators
    if isinstance(space, Kets):
        orbit, expects = _evolve_closed(generator, state, grid, observables, method)
    else:
        x = space.encode(space.promote(state))[:, None]
        rows = None if operators is None else space.rows(operators)
        saved, final, status = follow(
            method, generator, x.real if physical else x, grid, None if keep else rows
        )
        saved = saved[..., 0]
        expects = rows @ saved.T if keep and rows is not None else saved.T
        orbit = Orbit(space.decode(saved) if keep else saved, space.decode(final[:, 0]), status)
    return Evolution(
        times=grid.times,
        states=orbit.saved if keep else None,
        expects=None if observables is None else observables.label(expects),
        final_state=orbit.final,
        status=jnp.asarray(orbit.status),
    )


def _evolve_closed(
    generator: Generator,
    state: Array,
    grid: TimeGrid,
    observables: Observables | None,
    method: Method,
) -> tuple[Orbit, Any]:
    """Return the states and the expectation values, without a d² × d² matrix."""
    if state.ndim == 1:
        saved, _, status = follow(method, generator, state[:, None], grid)
        states = saved[..., 0]
        expects = None if observables is None else observables.in_kets(states.T)
    else:
        unitaries, _, status = follow(method, generator, jnp.eye(len(state)), grid)
        states = unitaries @ state @ adjoint(unitaries)
        expects = None if observables is None else observables.in_matrices(states)
    return Orbit(states, states[-1], status), expects
