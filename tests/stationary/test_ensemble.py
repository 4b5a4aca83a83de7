"""Gaussian averages of steady states, against Voigt profiles and SciPy's quadrature."""

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.special

import dqme
from tests import models
from tests.models import P_EXCITED, SZ, atom, close, flip


def excited(width, detuning=3.0, rabi=0.5, decay=1.0):
    system = atom(rabi, detuning, decay)
    return dqme.steady_state_average(system, SZ / 2, width, {"e": P_EXCITED})["e"].real


def voigt(width, detuning=3.0, rabi=0.5, decay=1.0):
    half = np.sqrt(decay**2 + 2 * rabi**2) / 2
    return np.pi * rabi**2 / (4 * half) * scipy.special.voigt_profile(detuning, width, half)


@pytest.mark.parametrize("width", [0, 1e-9, 0.3, 3, 100, 1e5, 1e9])
@pytest.mark.parametrize("unit", [1, 1e-9, 1e12])
def test_two_levels_give_a_voigt_profile(width, unit):
    close(excited(*unit * np.array([width, 3, 0.5, 1])), voigt(width), 0, 1e-10)


def test_a_narrow_line_far_out_in_the_distribution():
    close(excited(1e6, 4e6), voigt(1e6, 4e6), 0, 1e-8)


def by_quadrature(H, jumps, rates, operator, width):
    base, slope = models.liouvillian(H, jumps, rates), models.liouvillian(operator)

    def weighted(z):
        return models.exact_steady_state(base + width * z * slope) * np.exp(-(z**2) / 2)

    return scipy.integrate.quad_vec(weighted, -9, 9, epsabs=1e-11)[0] / np.sqrt(2 * np.pi)


LOWER = [flip(3, 0, 1), flip(3, 1, 2)]
DRIVE = 1.5 * (LOWER[0] + LOWER[0].T) + 0.2 * (LOWER[1] + LOWER[1].T)


@pytest.mark.parametrize(
    ("system", "operator"),
    [
        (models.model(), models.hermitian(3, 5)),
        ((DRIVE, LOWER, np.array([6, 0.1])), np.diag([0, 1, -0.6])),
        # Both beams shift alike, so that far out the ground levels are pumped ever more slowly.
        ((DRIVE + flip(3, 2, 2), [LOWER[0], LOWER[1].T], np.array([3, 3])), flip(3, 1, 1)),
    ],
    ids=["complex", "ladder", "lambda"],
)
def test_three_levels_agree_with_adaptive_quadrature(system, operator):
    found = dqme.steady_state_average(dqme.Lindblad(*system), operator, 20.0)
    close(found, by_quadrature(*system, operator, 20.0))


@pytest.mark.slow
def test_derivatives_in_the_width_obey_the_heat_equation():
    def slopes(width):
        curvature = jax.jacfwd(jax.jacfwd(excited, 1), 1)(width, 3.0)
        return jax.grad(excited)(width), curvature

    widths = np.array([0, 1e-7, 0.5, 30, 1e3])
    by_width, curvature = jax.jit(jax.vmap(slopes))(widths)
    close(by_width, widths * curvature, 1e-15, 1e-6)
    close(
        by_width[2:],
        (voigt(widths * 1.00001) - voigt(widths * 0.99999))[2:] / (2e-5 * widths[2:]),
        0,
        1e-7,
    )


def test_failures_are_named():
    with pytest.raises(dqme.SolverError, match="no unique steady state"):
        excited(1.0, decay=0.0)
    with pytest.raises(ValueError, match="width is -1"):
        excited(-1.0)
    with pytest.raises(ValueError, match="operator is not Hermitian"):
        dqme.steady_state_average(atom(1.0), models.SM, 1.0)
    with pytest.raises(ValueError, match="disorder_average"):
        dqme.steady_state_average(dqme.Lindblad(None, [np.eye(9)]), np.eye(9), 1.0, max_bytes=5e4)
