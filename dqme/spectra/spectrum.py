"""Stationary spectra from the resolvent: exact at each frequency, with no window and no FFT."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from dqme._checks import as_grid, as_nonnegative
from dqme._compile import kernel
from dqme._failure import Status, first_failure, nan_unless, raise_on_failure
from dqme._limits import MAX_BYTES, check_dense_size
from dqme.generators.base import Generator
from dqme.generators.lindblad import as_open_generator
from dqme.linalg.basics import adjoint
from dqme.operators.convert import stack
from dqme.prepare import Equation, prepare_constant
from dqme.spectra.arguments import as_emitters, check_quantum
from dqme.stationary.choice import choose_resolvent_method, with_fallback
from dqme.stationary.method import ResolventMethod
from dqme.stationary.steady_state import steady_state

Emitters = Complex[ArrayLike, "d d"] | Sequence[Complex[ArrayLike, "d d"]]
# From the operators and ρ to the O, X and s of the integrals ∫₀^∞ exp(−i s ω τ) Tr[O Λ(τ) X] dτ.
_Halves = Callable[[Array, Array], tuple[Array, Array, Array]]


def spectrum(
    generator: Generator | Any,
    a: Complex[ArrayLike, "d d"],
    b: Complex[ArrayLike, "d d"],
    frequencies: Float[ArrayLike, " frequencies"],
    *,
    resolution: Float[ArrayLike, ""] = 0.0,
    method: ResolventMethod | None = None,
    max_bytes: float = MAX_BYTES,
) -> Complex[Array, " frequencies"]:
    r"""Return the Fourier transform of a stationary correlation, less its constant part.

    $$S(\omega) = \int_{-\infty}^\infty e^{-i\omega\tau}
    \left(\langle a(\tau) b(0) \rangle - \langle a \rangle \langle b \rangle\right) d\tau$$

    It is complex unless $a = b^\dagger$. The other arguments are those of `emission_spectrum`.
    """
    generator = _as_stationary(generator)
    pair = stack([generator.space.as_observable(a, "a"), generator.space.as_observable(b, "b")])
    return _solve(_both_halves, generator, pair, frequencies, resolution, method, max_bytes)


def emission_spectrum(
    generator: Generator | Any,
    operator: Emitters,
    frequencies: Float[ArrayLike, " frequencies"],
    *,
    resolution: Float[ArrayLike, ""] = 0.0,
    method: ResolventMethod | None = None,
    max_bytes: float = MAX_BYTES,
) -> Float[Array, " frequencies"]:
    r"""Return the inelastic emission in the steady state.

    $$E(\omega) = 2\,\mathrm{Re} \int_0^\infty e^{-i\omega\tau}
    \left(\langle a^\dagger(\tau) a(0) \rangle - |\langle a \rangle|^2\right) d\tau$$

    The elastic peak, `elastic_weight` times $\delta(\omega)$, is left out.

    Args:
        generator: A constant equation for density matrices, with one steady state.
        operator: The lowering operator $a$, or a list of them, whose spectra are summed.
        frequencies: Angular frequencies, in any order and spacing.
        resolution: The full width at half maximum of a Lorentzian instrument response.
        method: By default `methods.Direct()` up to 40 levels and `methods.Krylov()` past that.
        max_bytes: The limit on any one dense array.

    >>> atom = dqme.Lindblad(dqme.sigmax() / 2, [dqme.sigmam()], rates=[0.1])
    >>> print(dqme.emission_spectrum(atom, dqme.sigmam(), [0, 0.5, 1]).round(4))
    [10.0485  0.2601  3.3268]
    """
    generator = _as_stationary(generator)
    emitters = as_emitters(operator, generator)
    return _solve(_emission_halves, generator, emitters, frequencies, resolution, method, max_bytes)


def absorption_spectrum(
    generator: Generator | Any,
    operator: Emitters,
    frequencies: Float[ArrayLike, " frequencies"],
    *,
    resolution: Float[ArrayLike, ""] = 0.0,
    method: ResolventMethod | None = None,
    max_bytes: float = MAX_BYTES,
) -> Float[Array, " frequencies"]:
    r"""Return the absorption of a weak probe in the steady state. Negative values are gain.

    $$A(\omega) = 2\,\mathrm{Re} \int_0^\infty e^{i\omega\tau}
    \langle [a(\tau), a^\dagger(0)] \rangle d\tau$$

    The arguments are those of `emission_spectrum`: `operator` lowers here too.
    """
    generator = _as_stationary(generator)
    emitters = as_emitters(operator, generator)
    return _solve(
        _absorption_halves, generator, emitters, frequencies, resolution, method, max_bytes
    )


def elastic_weight(generator: Generator | Any, operator: Emitters) -> Float[Array, ""]:
    r"""Return $2\pi |\langle a \rangle|^2$, the area of the peak that the emission leaves out."""
    generator = _as_stationary(generator)
    means = jnp.sum(as_emitters(operator, generator) * steady_state(generator).T, axis=(1, 2))
    return 2 * jnp.pi * jnp.sum(means.real**2 + means.imag**2)


def _as_stationary(generator: Any) -> Generator:
    return check_quantum(as_open_generator(generator))


def _both_halves(pair: Array, rho: Array) -> tuple[Array, Array, Array]:
    return pair, jnp.stack([pair[1] @ rho, rho @ pair[0]]), jnp.array([1, -1])


def _emission_halves(lowering: Array, rho: Array) -> tuple[Array, Array, Array]:
    return adjoint(lowering), lowering @ rho, jnp.ones(len(lowering))


def _absorption_halves(lowering: Array, rho: Array) -> tuple[Array, Array, Array]:
    return lowering, adjoint(lowering) @ rho - rho @ adjoint(lowering), -jnp.ones(len(lowering))


def _solve(
    halves: _Halves,
    generator: Any,
    operators: Array,
    frequencies: Any,
    resolution: Any,
    method: Any,
    max_bytes: float,
) -> Array:
    frequencies = as_grid(frequencies, "frequencies")
    generator = prepare_constant(generator, "stationary spectrum", max_bytes=max_bytes)
    chosen = choose_resolvent_method(method, generator, max_bytes)
    shape = (len(operators), len(frequencies), generator.space.size)
    check_dense_size(shape, "The response", "Pass fewer frequencies in each call.", max_bytes)
    damping = as_nonnegative(resolution, "resolution") / 2
    solve = functools.partial(_spectrum, halves, generator, operators, frequencies, damping)
    values, status = with_fallback(solve, chosen, method is None, generator, max_bytes)
    raise_on_failure(status, values)
    return values


@kernel
def _spectrum(
    halves: _Halves,
    generator: Equation,
    operators: Array,
    frequencies: Array,
    damping: Array,
    method: ResolventMethod,
) -> tuple[Array, Array]:
    space = generator.space
    steady, found = method.stationary(generator, None)
    rho = space.decode(steady)
    observables, operands, signs = halves(operators, rho)
    operands = operands - jnp.trace(operands, axis1=1, axis2=2)[:, None, None] * rho
    rows, columns = space.rows(observables), space.encode(operands)
    z = damping + 1j * signs[:, None] * frequencies

    # In the tails, the resolvent is 1/z + L (z − L)⁻¹ / z. The first term would bury the second
    # in rounding although it adds only a Lorentzian of the resolution's width, so it is split off.
    moved, extent = method.times_generator(generator, rows)
    both = jnp.stack([rows, moved], axis=1)
    elements, status = method.transfer(generator, steady, both, columns, z)
    far = jnp.abs(frequencies) > extent
    z = jnp.where(far, z, 1)
    leading = jnp.sum(observables * operands.mT, axis=(1, 2))[:, None] * (1 / z).real
    total = jnp.where(far, leading + elements[:, 1] / z, elements[:, 0]).sum(axis=0)

    status = first_failure(found, status)
    values = total if halves is _both_halves else 2 * total.real
    return nan_unless(status == Status.SUCCESS, values), status
