"""Solvers inside a user's own loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dqme
from tests.models import SX, close


@pytest.mark.slow
def test_hessian_through_a_scan():
    times, method = np.array([1.0, 2.0]), dqme.methods.Taylor(leaps=False)

    def by_scan(amplitude):
        H = dqme.signals.Harmonic(amplitude, 1.0) * SX
        return jax.lax.map(lambda t: dqme.propagator(H, t, method=method)[0, 0].real, times).prod()

    def exact(amplitude):
        return jnp.cos(amplitude * np.sin(times)).prod()

    close(jax.jit(jax.hessian(by_scan))(0.5), jax.hessian(exact)(0.5))
