"""The checks and the defaults of `trajectories`."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dqme._checks import as_count
from dqme._failure import is_traced
from dqme._limits import check_dense_size, fits
from dqme._precision import epsilon
from dqme.dynamics.expm import Expm
from dqme.dynamics.method import Method
from dqme.dynamics.ode import ODE
from dqme.dynamics.taylor import Taylor
from dqme.generators.base import Generator
from dqme.generators.lindblad import Lindblad, as_open_generator
from dqme.generators.spaces import Kets
from dqme.jumps.ensemble import RATE_ROUNDINGS
from dqme.jumps.ladder import RUNGS
from dqme.jumps.series import MAX_STEPS, TERMS
from dqme.signals.base import Signal
from dqme.signals.pieces import find, with_clocks

# Up to this many levels, a ladder of dense exponentials is the default.
_LADDER_LEVELS = 128
# A default batch holds at most this many kets and amplitudes, and so stays in a processor's cache.
_BATCH_KETS = 1024
_BATCH_AMPLITUDES = 2**16


def as_jump_generator(value: Any) -> Generator:
    """Return a sum of Lindblad equations with no rate that is known to be negative."""
    generator = with_clocks(as_open_generator(value))
    for term in generator.terms:
        if not isinstance(term, Lindblad):
            raise ValueError(
                f"generator holds a {type(term).__name__}, which has no jump operators. Pass a "
                "Lindblad, a sum of them or a Hamiltonian; redfield.lindblad() gives the secular "
                "form of a Redfield equation. evolve() takes any generator."
            )
        if is_traced(term.rates) and not isinstance(term.rates, tuple):
            continue
        given = term.rates if isinstance(term.rates, tuple) else np.asarray(term.rates)
        rates = np.array([0 if isinstance(r, Signal) or is_traced(r) else r for r in given])
        if (
            wrong := np.flatnonzero(rates < -RATE_ROUNDINGS * epsilon() * rates.max(initial=0))
        ).size:
            raise ValueError(
                f"rates[{wrong[0]}] is {rates[wrong[0]]}, but must not be negative: it is the "
                "probability of a jump per unit time. evolve() takes negative rates."
            )
    return generator


def as_ket(value: Any, space: Kets) -> Array:
    """Return the initial state, which must be a ket that is not zero."""
    ket = space.as_state(value, "state")
    if ket.ndim != 1:
        raise ValueError(
            f"state has shape {ket.shape}, but must be a ket of shape {space.shape}. For a density "
            "matrix, add the results for its eigenvectors, weighted by its eigenvalues."
        )
    if not is_traced(ket) and not np.any(ket):
        raise ValueError("state is zero, but must be a ket that can be normalised.")
    return ket


def as_key(value: Any) -> Array:
    """Return one typed key, from a typed or a legacy one."""
    dtype, shape = getattr(value, "dtype", None), getattr(value, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        if shape == ():
            return value
    elif dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(value)
    found = f"has shape {shape} and type {dtype}" if shape else f"is {value!r}"
    raise ValueError(
        f"key {found}, but must be one key, such as jax.random.key(0). For several, use jax.vmap."
    )


def choose_method(method: Any, generator: Generator, max_bytes: float) -> Method:
    """Return the user's method, checked, or the best one for the generator."""
    d = generator.space.dimension
    stepwise = all(signal.is_stepwise for signal in find(generator, Signal))
    ladder = (2 * RUNGS, d, d)
    if method is None:
        if not stepwise:
            return ODE(diffrax.Dopri8(), rtol=max(1e-10, 16 * epsilon()), max_steps=MAX_STEPS)
        return Expm() if d <= _LADDER_LEVELS and fits(ladder, max_bytes) else Taylor()
    if not isinstance(method, Expm | Taylor | ODE):
        found = f"methods.{type(method).__name__}" if isinstance(method, Method) else repr(method)
        raise ValueError(
            f"method is {found}, but trajectories() takes methods.Expm(), methods.Taylor() or "
            "methods.ODE(), which can stop at a jump within a step."
        )
    if isinstance(method, ODE):
        if not isinstance(method.solver, diffrax.AbstractERK):
            raise ValueError(
                f"The solver is {type(method.solver).__name__}, but trajectories() needs an "
                "explicit Runge-Kutta pair, such as diffrax.Tsit5() or diffrax.Dopri8()."
            )
    elif not stepwise:
        needs = "a constant or piecewise-constant generator, and this one has a smooth signal"
        method.refuse(needs, "methods.ODE()")
    if isinstance(method, Expm):
        check_dense_size(ladder, "The exponentials", "methods.Taylor() needs none.", max_bytes)
    return method


def choose_batch(batch_size: Any, count: int, generator: Generator, max_bytes: float) -> int:
    """Return the number of trajectories that advance together."""
    d, parts = generator.space.dimension, generator.terms
    # A step holds its terms or stages, and a jump one candidate for each channel.
    copies = TERMS + sum(len(part.jumps) for part in parts if isinstance(part, Lindblad))
    if batch_size is None:
        most = max(1, int(min(_BATCH_KETS, _BATCH_AMPLITUDES / d, max_bytes / (16 * copies * d))))
        batches = -(-count // most)
        batch_size = -(-count // batches)
    batch = min(as_count(batch_size, "batch_size"), count)
    check_dense_size((copies, batch, d), "The working kets", "Lower batch_size.", max_bytes)
    return batch
