"""The Floquet-Markov master equation."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from dqme._compile import kernel
from dqme._failure import Status, first_failure, nan_unless, raise_on_failure, unless
from dqme.baths.noise import Noise, SpectraLike, as_noise
from dqme.dynamics.floquet import split_periods
from dqme.floquet.cells import Cells, polynomials
from dqme.floquet.period import as_periodic, phase_tolerance
from dqme.floquet.sampled import DEFAULT_SIDEBANDS, sample_states
from dqme.generators.base import Frame, Generator, check_has_matrix
from dqme.generators.explicit import Matrix
from dqme.generators.hamiltonians import as_couplings
from dqme.generators.lindblad import Lindblad
from dqme.generators.redfield.secular import Secular
from dqme.generators.sandwich import Factors
from dqme.generators.spaces import DensityMatrices, Space
from dqme.linalg.basics import adjoint, one
from dqme.signals import Harmonic, Signal


class FloquetMarkov(Generator):
    r"""The secular Redfield equation in the basis of the Floquet modes.

    The bath drives transitions at every frequency $\varepsilon_j - \varepsilon_k + n\omega$, so
    the drive may be strong and fast. States are in the given basis. By default it is solved in
    the basis of the modes, where it is constant.

    Args:
        hamiltonian: A periodic Hamiltonian.
        period: Its period.
        couplings: Hermitian operators, as for `Redfield`.
        spectra: Their spectra, as for `Redfield`.
        sidebands: The largest $|n|$. Too few are an error.

    >>> H = dqme.sigmaz() / 2 + dqme.signals.Harmonic(0.2, 1.0) * dqme.sigmax()
    >>> qubit = dqme.FloquetMarkov(H, 2 * jnp.pi, [dqme.sigmax()], dqme.baths.White(0.01))
    >>> round(float(dqme.periodic_steady_state(qubit, 2 * jnp.pi)[0, 0].real), 6)
    0.5
    """

    coherent: Generator
    modes: "_Modes"
    relaxation: Array
    clock: Signal
    """Tells solvers how fast the equation turns with the modes, even where H is constant."""

    def __init__(
        self,
        hamiltonian: Any,
        period: Float[ArrayLike, ""],
        couplings: Sequence[Complex[ArrayLike, "d d"]],
        spectra: SpectraLike,
        *,
        sidebands: int = DEFAULT_SIDEBANDS,
    ):
        equation, period = as_periodic(hamiltonian, period)
        self.coherent = Lindblad(hamiltonian)
        check_has_matrix(True, self.coherent.space.size)
        operators = as_couplings(couplings, equation.hamiltonian)
        noise = as_noise(spectra, len(operators))
        parts, status = _build(equation, period, operators, noise, sidebands)
        raise_on_failure(status, parts)
        self.modes, self.relaxation = parts
        self.clock = Harmonic(1, 2 * jnp.pi / period)

    @property
    def space(self) -> Space:
        return self.coherent.space

    @property
    def period(self) -> Array:
        return self.modes.period

    @property
    def quasi_energies(self) -> Array:
        """Those of the Hamiltonian, as `floquet_modes` gives them."""
        return self.modes.quasi_energies

    @property
    def is_real(self) -> bool:
        return True

    @property
    def is_conservative(self) -> bool:
        return True

    @property
    def reads_time(self) -> bool:
        return True

    def build_matrix(self, t: Array) -> Array:
        states = self.modes.at(t)
        frame = jnp.kron(states.conj(), states)
        return self.coherent.build_matrix(t) + frame @ self.relaxation @ adjoint(frame)

    def comoving(self) -> tuple[Generator, Frame]:
        return Matrix(self.relaxation, one(), self.space, real=True, conservative=True), self.modes


class _Modes(Frame):
    """The frame of the Floquet states, which are polynomials on the `cells` of one period."""

    period: Array
    quasi_energies: Array
    cells: Cells
    states: Array
    mixing: Array
    """Zero, with the derivative of what a period does among states of equal quasi-energy."""

    def at(self, t: Array) -> Array:
        """Return the states as columns."""
        whole, rest = split_periods(t, self.period)
        states = self.cells.interpolate(self.states, rest / self.period)
        return states * jnp.exp(-1j * self.quasi_energies * (whole * self.period))

    def enter(self, t0: Array, x: Array) -> Array:
        return _rotated(adjoint(self._solutions(t0)), x)

    def leave(self, t0: Array, t: Array, x: Array) -> Array:
        return _rotated(self._solutions(t), x)

    def _solutions(self, t: Array) -> Array:
        states, turn = self.at(t), split_periods(t, self.period)[0] * self.mixing
        return states + (states + states @ turn / 2) @ turn


def _rotated(unitary: Array, x: Array) -> Array:
    space = DensityMatrices(len(unitary))
    turned = space.encode(unitary @ space.decode(x.T) @ adjoint(unitary)).T
    return turned if jnp.iscomplexobj(x) else turned.real


@kernel
def _build(
    equation: Generator, period: Array, couplings: Array, noise: Noise, sidebands: int
) -> tuple[tuple, Array]:
    """Return the Floquet states, and the constant dissipator in the frame that moves with them."""
    sampled, frequency = sample_states(equation, period, sidebands), 2 * jnp.pi / period
    energies, d, tolerance = (
        sampled.quasi_energies,
        len(couplings[0]),
        2 * phase_tolerance() / period,
    )
    # Gaps that differ by ω are one family. The fold is off centre, where no symmetry puts a gap.
    gaps = energies - energies[:, None]
    gaps -= frequency * jnp.round(jax.lax.stop_gradient(gaps / frequency) + 0.0309)
    gaps -= jax.lax.stop_gradient(jnp.where(jnp.abs(gaps) <= tolerance, gaps, 0))

    states, times = sampled.states[:, :, None], period * sampled.cells.phases[..., None, None, None]
    lowering, whole = sampled.harmonics(
        adjoint(states) @ couplings @ states * jnp.exp(1j * gaps * times)
    )
    weights = noise.half_transform(gaps - frequency * sampled.orders[:, None, None], False)
    weighted = jax.vmap(noise.weigh, (1, 0))(weights, lowering).reshape(-1, d, d)
    lowering = lowering.reshape(-1, d, d)
    k = -jnp.einsum("mca,mcb->ab", lowering.conj(), weighted)
    factors = Factors(
        k, jnp.concatenate([weighted, lowering]), jnp.concatenate([lowering, weighted])
    )
    relaxation = Secular(factors, jnp.eye(d), gaps, tolerance).build_matrix(period)

    status = first_failure(
        sampled.status, whole, unless(jnp.isfinite(relaxation).all(), Status.NOT_FINITE)
    )
    relaxation = nan_unless(status == Status.SUCCESS, relaxation)
    states = polynomials(sampled.states)
    first, last = (sampled.cells.interpolate(states, phase) for phase in jnp.array([0.0, 1.0]))
    phases = jnp.exp(1j * energies * period)
    step = phases[:, None] * (adjoint(first) @ last)
    equal = (jnp.abs(phases - phases[:, None]) <= tolerance * period) & (1 - jnp.eye(d) > 0)
    mixing = (
        jnp.where(equal | equal.any(axis=0) * jnp.eye(d, dtype=bool), step - adjoint(step), 0) / 2
    )
    modes = _Modes(period, energies, sampled.cells, states, mixing - jax.lax.stop_gradient(mixing))
    return (modes, relaxation), status
