"""Errors before a measurement, and their quantum limit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import dqme
from dqme import forecast, losses
from dqme import quantum_fisher_information as qfi
from tests import models
from tests.models import SX, SY, close

T, TRUE = np.linspace(0, 4, 15), {"rate": 0.7, "height": 90.0}
COUNTS = np.random.default_rng(0).poisson(90 * np.exp(-0.7 * T))


def decay(p, t):
    return p["height"] * jnp.exp(-p["rate"] * t)


@pytest.mark.parametrize(
    "options",
    [
        {"sigma": 1 + T},
        {"loss": losses.Poisson()},
        {"sigma": 3, "priors": {"rate": (0.7, 0.01)}},
        {"sigma": 3, "fixed": "rate"},
    ],
)
def test_a_forecast_at_the_fitted_values_has_the_errors_of_the_fit(options):
    result = dqme.fit(decay, TRUE, T, COUNTS, **options)
    expected = forecast(decay, result.params, T, **options)
    assert list(expected.errors) == list(TRUE)
    close(list(expected.errors.values()), list(result.errors.values()))
    close(expected.covariance, result.covariance)
    close(np.linalg.pinv(expected.information), result.covariance, 1e-8)


def test_a_robust_loss_costs_its_stated_efficiency():
    plain, robust = (forecast(decay, TRUE, T, sigma=1, loss=x) for x in (None, losses.Huber()))
    close(robust.errors["rate"] / plain.errors["rate"], 0.95**-0.5, 1e-3)


def test_the_best_delay_is_one_lifetime():
    def error(t):
        return forecast(decay, TRUE, t, sigma=2, fixed="height").errors["rate"]

    slope, t = jax.jit(jax.grad(error)), np.array([2.0])
    close(slope(t), 2 * np.exp(0.7 * t) / (90 * t) * (0.7 - 1 / t))
    close(slope(np.array([1 / 0.7])), 0)


def test_too_few_points_determine_nothing():
    assert list(forecast(decay, TRUE, [1.0], sigma=1).errors.values()) == [np.inf, np.inf]
    close(list(forecast(decay, TRUE, [0.0], sigma=2).errors.values()), [np.inf, 2])


def test_complex_sets_count_both_parts():
    expected = forecast(lambda p, t: {"iq": jnp.exp(1j * p["w"] * t)}, {"w": 2}, T, sigma=0.1)
    close(expected.information, [[T @ T / 0.01]], 1e-8)


def test_a_forecast_refuses_what_makes_no_sense():
    with pytest.raises(ValueError, match="expected count is negative"):
        forecast(decay, TRUE | {"height": -1}, T, loss=losses.Poisson())
    with pytest.raises(ValueError, match=r"params\['rate'\] is NaN"):
        forecast(decay, TRUE | {"rate": np.nan}, T)
    with pytest.raises(ValueError, match="must be positive"):
        forecast(decay, TRUE, T, sigma=0)


@pytest.mark.parametrize("length", [0.0, 0.6, 1 - 1e-9, 1.0])
def test_the_phase_of_a_qubit(length):
    def state(phase):
        return (np.eye(2) + length * (jnp.cos(phase) * SX + jnp.sin(phase) * SY)) / 2

    close(qfi(state, 0.4), length**2)


A, B, KET = models.hermitian(3, 1), models.hermitian(3, 2), models.ket(3, 3)


def test_a_mixed_state_solves_the_lyapunov_equation():
    rho, slopes = models.state(3, 4), [op - np.trace(op) / 3 * np.eye(3) for op in (A, B)]
    found = qfi(lambda v: rho + v[0] * slopes[0] + v[1] * slopes[1], [0, 0])
    logarithmic = [scipy.linalg.solve_continuous_lyapunov(rho, 2 * slope) for slope in slopes]
    close(found, np.einsum("iab,jba->ij", slopes, logarithmic).real, 0, 1e-10)


def test_a_pure_state_has_one_value_and_slope_as_a_ket_and_as_a_matrix():
    def ket(x, twist):
        vector = KET + x * (A + twist * B) @ KET * 1j
        return vector / jnp.linalg.norm(vector)

    def variance(twist):
        H = A + twist * B
        return 4 * (jnp.vdot(H @ KET, H @ KET) - jnp.vdot(KET, H @ KET) ** 2).real

    for form in (lambda x: x, dqme.density_matrix):
        found = jax.value_and_grad(lambda s, form=form: qfi(lambda x: form(ket(x, s)), 0.0))
        close(jax.jit(found)(0.3), jax.value_and_grad(variance)(0.3))


def test_only_a_state_has_a_fisher_information():
    with pytest.raises(ValueError, match="norm 1"):
        qfi(lambda x: jnp.array([1, x]), 1.0)
    with pytest.raises(ValueError, match="positive matrix"):
        qfi(lambda x: jnp.diag(jnp.array([1 - x, x])), 2.0)
    with pytest.raises(ValueError, match="a number or a vector"):
        qfi(lambda x: KET, np.eye(2))
    with pytest.raises(ValueError, match="must be a function"):
        qfi(KET, 0.0)
