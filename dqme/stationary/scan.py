"""Steady states along a line of Hamiltonians."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from dqme._checks import as_grid
from dqme._compile import kernel
from dqme._failure import Status, first_failure, is_traced, nan_unless, raise_on_failure, unless
from dqme._limits import MAX_BYTES, check_dense_size
from dqme.generators.base import Generator
from dqme.generators.hamiltonians import as_hamiltonian
from dqme.generators.lindblad import Lindblad, as_open_generator
from dqme.generators.observables import Expectations, Observables, ObservablesLike, as_observables
from dqme.generators.spaces import DensityMatrices
from dqme.linalg.basics import times_matrix
from dqme.linalg.systems.kernels import border
from dqme.linalg.systems.pencil import solve_pencil
from dqme.operators.sparse import as_structured
from dqme.prepare import Equation, prepare, prepare_constant
from dqme.stationary.choice import choose_resolvent_method, with_fallback
from dqme.stationary.direct import Balanced, Direct
from dqme.stationary.method import ResolventMethod


def steady_state_scan(
    generator: Generator | Any,
    operator: Complex[ArrayLike, "d d"],
    values: Float[ArrayLike, " values"],
    observables: ObservablesLike | None = None,
    *,
    method: ResolventMethod | None = None,
    max_bytes: float = MAX_BYTES,
) -> Complex[Array, "values d d"] | Expectations:
    """Return the steady state with `x * operator` added to the Hamiltonian, for each x in `values`.

    The generator is decomposed once, and each point then costs a few matrix-vector products.
    The dissipation stays as it is along the scan. Past 40 levels, each point is solved on its own.
    `method` and `max_bytes` are as in `steady_state`.

    Returns:
        The states; or, with `observables`, expectation values shaped as in `evolve`.

    >>> atom = dqme.Lindblad(dqme.sigmax() / 2, [dqme.sigmam()])
    >>> line = dqme.steady_state_scan(atom, dqme.sigmaz() / 2, [-0.5, 0, 0.5])
    >>> print(line[:, 0, 0].real.round(6))
    [0.25     0.333333 0.25    ]
    """
    given = as_open_generator(generator)
    generator = prepare_constant(given, "steady state", max_bytes=max_bytes)
    space = generator.space
    if not isinstance(space, DensityMatrices):
        raise ValueError(
            f"generator acts on {space.noun} and has no Hamiltonian to scan. "
            "Use jax.vmap over steady_state()."
        )
    swept = Lindblad(
        space.fitting(
            as_hamiltonian(as_structured(operator, "operator"), "operator", structured=True),
            "operator",
        )
    )
    chosen = choose_resolvent_method(method, generator, max_bytes)
    values = as_grid(values, "values")
    check_dense_size(
        (len(values), *space.shape), "The states", "Scan fewer values in each call.", max_bytes
    )
    solve = functools.partial(
        _scan, given, generator, swept, values, as_observables(observables, space)
    )
    result, status = with_fallback(solve, chosen, method is None, generator, max_bytes)
    if not is_traced(result) and (failed := np.flatnonzero(status)).size:
        i = failed[0]
        raise_on_failure(
            status[i], result, context=f"The scan fails at values[{i}] = {values[i]}. "
        )
    return result


@kernel
def _scan(
    given: Generator,
    generator: Equation,
    swept: Lindblad,
    values: Array,
    observables: Observables | None,
    method: ResolventMethod,
) -> tuple[Array | Expectations, Array]:
    space = generator.space

    def point(x: Array) -> tuple[Array, Array]:
        return method.stationary(prepare(given + Lindblad(x * swept.hamiltonian)), None)

    rows = None if observables is None else space.rows(observables.operators)
    if isinstance(method, Direct):
        x, status = _by_pencil(generator, prepare(swept), values, rows)
    else:
        x, status = jax.lax.map(point, values)
        x = x if rows is None else times_matrix(rows, x.T).T
    x = nan_unless((status == Status.SUCCESS)[:, None], x)
    return space.decode(x) if observables is None else observables.label(x.T), status


def _by_pencil(
    generator: Equation, swept: Equation, values: Array, rows: Array | None
) -> tuple[Array, Array]:
    matrix, smallest, status = Balanced.of(generator)
    matrix, rhs = border(matrix, generator.space.trace)
    slope = jnp.where(rhs[:, None] != 0, 0, swept.coordinate_matrix()).astype(matrix.dtype)
    x, unique = solve_pencil(matrix, slope, values, rhs, rows, smallest)
    return x, first_failure(status, unless(unique, Status.NOT_UNIQUE))
