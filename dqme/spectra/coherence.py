"""Normalised correlation functions, which keep their digits in faint light."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from dqme._compile import kernel
from dqme._failure import Status, first_failure, nan_unless, raise_on_failure, unless
from dqme._limits import MAX_BYTES
from dqme._precision import epsilon
from dqme.dynamics.driver import choose_method
from dqme.generators.base import Generator
from dqme.generators.lindblad import as_constant_generator
from dqme.linalg.basics import adjoint, magnitude
from dqme.spectra.arguments import check_quantum
from dqme.spectra.regression import Delays, as_delays, regress
from dqme.stationary.choice import choose_resolvent_method

# Two corrections recover the small entries of an iterated state. The third measures what is left.
_REFINEMENTS = 3


def g1(
    generator: Generator | Any,
    operator: Complex[ArrayLike, "d d"],
    delays: Float[ArrayLike, " delays"],
) -> Complex[Array, " delays"]:
    r"""Return the stationary $\langle a^\dagger(\tau) a(0) \rangle / \langle a^\dagger a \rangle$.

    `operator` is the lowering operator $a$. Delays may be in any order and of either sign.
    """
    return _coherence(generator, operator, delays, order=1)


def g2(
    generator: Generator | Any,
    operator: Complex[ArrayLike, "d d"],
    delays: Float[ArrayLike, " delays"],
) -> Float[Array, " delays"]:
    r"""Return the stationary intensity correlation, normalised to 1 at long delays.

    $$g^{(2)}(\tau) = \langle a^\dagger(0) a^\dagger(\tau) a(\tau) a(0) \rangle
    / \langle a^\dagger a \rangle^2$$

    `operator` is the lowering operator $a$. Delays may be in any order and of either sign.

    >>> atom = dqme.Lindblad(dqme.sigmax(), [dqme.sigmam()])
    >>> print(dqme.g2(atom, dqme.sigmam(), [-100, 0, 100]).round(9) + 0)
    [1. 0. 1.]
    """
    return _coherence(generator, operator, delays, order=2)


def _coherence(generator: Any, operator: Any, delays: Any, order: int) -> Array:
    generator = check_quantum(as_constant_generator(generator, f"stationary g{order}"))
    lowering = generator.space.as_observable(operator, "operator")
    values, status = _normalised(generator, lowering, as_delays(delays), order)
    raise_on_failure(status, values)
    return values


@kernel
def _normalised(generator: Generator, a: Array, delays: Delays, order: int) -> tuple[Array, Array]:
    rho, error, found = _refined_steady_state(generator)
    number = adjoint(a) @ a
    intensity = _trace(number, rho).real
    observable, operand = (adjoint(a), a @ rho) if order == 1 else (number, a @ rho @ adjoint(a))
    # The stationary part would swamp the rest in a method whose error is relative to the whole.
    weight, method = jnp.trace(operand), choose_method(None, generator, MAX_BYTES)
    decaying, status = regress(generator, [observable], [operand - weight * rho], delays, method)
    values = (decaying[:, 0, 0] + weight * _trace(observable, rho)) / intensity**order

    # Zero but for rounding: either it cancels, or it is the square of a rounding error.
    noise = 1e3 * epsilon() * _trace(magnitude(number), magnitude(rho) + epsilon())
    status = first_failure(
        found,
        unless(intensity > noise, Status.NO_EMISSION),
        unless(_is_resolved(a, rho, error, order), Status.TOO_FAINT),
        status,
    )
    values = nan_unless(status == Status.SUCCESS, values)
    return (
        jnp.where(delays.negative, values.conj(), values) if order == 1 else values.real
    ), status


def _trace(a: Array, b: Array) -> Array:
    return jnp.sum(a.T * b)


def _refined_steady_state(generator: Generator) -> tuple[Array, Array, Array]:
    """Return the steady state with its small entries refined, their error, and a `Status`."""
    method = choose_resolvent_method(None, generator, MAX_BYTES)
    x, status = method.stationary(generator, None)

    def refine(x: Array, _: None) -> tuple[Array, Array]:
        error = method.error(generator, x)
        return x - error, error

    x, errors = jax.lax.scan(refine, x, length=_REFINEMENTS)
    return generator.space.decode(x), generator.space.decode(errors[-1]), status


def _is_resolved(a: Array, rho: Array, error: Array, order: int) -> Array:
    """Return whether ⟨a†ᵏ aᵏ⟩ up to that order stands clear of the error and of rounding."""
    a, rho, error = jax.lax.stop_gradient((a, rho, error))
    sizes, intensity, resolved = magnitude(rho), _trace(adjoint(a) @ a, rho).real, jnp.bool_(True)
    for k in range(1, order + 1):
        rho, error = a @ rho @ adjoint(a), a @ error @ adjoint(a)
        sizes = magnitude(a) @ sizes @ magnitude(a).T
        doubt = magnitude(jnp.trace(error)) + epsilon() * jnp.trace(sizes)
        resolved &= doubt <= epsilon() ** 0.25 * jnp.maximum(jnp.trace(rho).real, intensity**k)
    return resolved
