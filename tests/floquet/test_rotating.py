import jax
import numpy as np
import pytest
import scipy.linalg

import dqme
from dqme.signals import Function, Gaussian, Harmonic
from tests import models
from tests.models import SX, SY, SZ, close


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_exact_frame(transform):
    H = models.hermitian(3, 0) + Harmonic(0.7, 1.1, 0.3) * models.hermitian(3, 1)
    frame, t = models.hermitian(3, 2), 1.7
    turned = models.rotate(scipy.linalg.expm(1j * t * frame), H(t)) - frame
    close(transform(lambda frame: dqme.rotating_frame(H, frame)(t))(frame), turned)


def test_rotating_wave_approximation_and_its_derivative():
    def approximate(frequency):
        H = SZ / 2 + Harmonic(2 * 0.1, frequency, 0.4) * SX
        return dqme.rotating_frame(H, frequency * SZ / 2, rwa=True)

    close(approximate(0.9), 0.05 * SZ + 0.1 * (np.cos(0.4) * SX + np.sin(0.4) * SY))
    close(jax.jacfwd(approximate)(0.9), -SZ / 2)


def test_rotating_wave_approximation_keeps_an_envelope():
    envelope = Gaussian(0.2, 5, 2)
    H = dqme.rotating_frame(SZ / 2 + envelope * Harmonic(1, 1) * SX, SZ / 2, rwa=True)
    close(H(4.0), envelope(4.0) / 2 * SX)


def test_a_hidden_carrier_is_refused():
    with pytest.raises(ValueError, match="cannot see the carrier"):
        dqme.rotating_frame(Function(jax.numpy.cos) * SX, SZ / 2, rwa=True)
