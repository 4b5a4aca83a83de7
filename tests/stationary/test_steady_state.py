import jax
import numpy as np
import pytest

import dqme
from tests import models
from tests.models import SM, SX, SZ, close, flip, rotate

BASES = [np.eye(3), *(models.unitary(3, seed) for seed in range(20))]


def branching(u, leak=0.0):
    """Level 2 decays to 0 and to 1, and `leak` takes 1 to 0."""
    jumps = np.array([flip(3, 0, 2), flip(3, 1, 2), flip(3, 0, 1)])
    return dqme.Lindblad(None, rotate(u, jumps), [1, 3, leak])


@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
@pytest.mark.parametrize("detuning", [0.4, 1e6])
def test_saturated_lorentzian_in_any_units(unit, detuning):
    rho = dqme.steady_state(models.atom(0.7 * unit, detuning * unit, 0.3 * unit))
    close(rho[0, 0], 0.49 / (0.09 + 4 * detuning**2 + 0.98), 0, 1e-14 * detuning)


@pytest.mark.parametrize("u", BASES)
def test_several_steady_states_are_found_in_any_basis(u):
    with pytest.raises(dqme.SolverError, match="initial="):
        dqme.steady_state(branching(u))
    close(dqme.steady_state(branching(u), initial=u[:, 2]), rotate(u, np.diag([0.25, 0.75, 0])))
    basis = dqme.steady_states(branching(u))
    close(np.trace(basis, axis1=1, axis2=2), [1, 0, 0, 0])
    close(np.array([branching(u)(0.0, rho) for rho in basis]), 0)
    assert np.linalg.matrix_rank(basis.reshape(4, 9)) == 4


@pytest.mark.parametrize("u", BASES)
def test_rates_eight_decades_apart_have_one_steady_state(u):
    tolerance = 1e-14 if u is BASES[0] else 1e-7  # a rotation rounds the slow rate itself
    for initial in (None, u[:, 2]):
        rho = dqme.steady_state(branching(u, 1e-8), initial=initial)
        close(rho, rotate(u, flip(3, 0, 0)), tolerance)


@pytest.mark.parametrize("u", BASES)
def test_rounding_noise_is_not_taken_for_relaxation(u):
    def noisy(op):
        return rotate(u.conj().T, rotate(u, op))

    h, jump = np.diag([0.3, 1, 2.2]), np.diag([0.3 + 0.1j, 1.7, -0.9j])
    for generator in (
        dqme.Lindblad(noisy(h), [noisy(jump)]),
        dqme.Lindblad(h, [1e4 * jump]),
        rotate(u, h),
    ):
        with pytest.raises(dqme.SolverError, match="not unique"):
            dqme.steady_state(generator)


def test_undamped_oscillation_averages_out():
    close(dqme.steady_state(SX, initial=models.EXCITED), np.eye(2) / 2)


def test_failure_under_vmap_is_nan_in_that_element_only():
    def excited(decay):
        return dqme.steady_state(models.atom(1.0, 0.0, decay))[0, 0].real

    values, slopes = jax.vmap(jax.value_and_grad(excited))(np.array([1.0, 0, 1]))
    np.testing.assert_allclose(values, [1 / 3, np.nan, 1 / 3], equal_nan=True)
    np.testing.assert_allclose(slopes, [-2 / 9, np.nan, -2 / 9], equal_nan=True)


def test_stiff_kinetics_keep_their_small_populations():
    weights = np.array([1, 1e-8, 1e-16, 1e-4])
    links = np.diag([1, 1e8, 1e4], 1)
    p = dqme.steady_state(dqme.Pauli((links + links.T) * np.minimum(1, weights[:, None] / weights)))
    close(p, weights / weights.sum(), 0, 1e-7)


def test_a_leaky_superoperator_has_no_steady_state():
    leaky = dqme.Superoperator(models.atom(1.0).matrix() - 0.1 * np.eye(4))
    for solver in (dqme.steady_state, dqme.steady_states):
        with pytest.raises(dqme.SolverError, match="does not preserve the trace"):
            solver(leaky)


def test_steady_states_refuses_to_be_traced():
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.jit(dqme.steady_states)(dqme.Lindblad(SZ, [SM]))
