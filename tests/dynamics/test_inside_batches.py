"""A gradient taken from outside a compiled batch, whichever argument the batch runs over."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dqme
from tests import models

H, JUMPS, RATES = models.model(3)
V, KET = models.hermitian(3, 1), models.ket(3, 2)
BATCH = np.array([0.7, 1.3])


@pytest.mark.parametrize("mapped", ["detuning", "weight"])
@pytest.mark.parametrize(
    "method",
    [
        None,
        pytest.param(dqme.methods.Krylov(), marks=pytest.mark.slow),
        pytest.param(dqme.methods.ODE(), marks=pytest.mark.slow),
    ],
    ids=["default", "Krylov", "ODE"],
)
def test_gradient_of_a_compiled_batch_matches_finite_differences(method, mapped):
    def reading(amplitude, detuning=1.0, weight=1.0):
        pulse = dqme.signals.PiecewiseConstant([0, 0.4, 1], amplitude * np.array([1, -0.5]))
        generator = dqme.Lindblad(detuning * H + pulse * V, JUMPS, RATES)
        result = dqme.evolve(generator, KET, [0, 1], [weight * V], method=method)
        return (result.expects[0, -1] + result.final_state[0, 0]).real + 0 * result.steps

    @jax.jit
    def total(amplitude):
        return jnp.sum(jax.vmap(lambda x: reading(amplitude, **{mapped: x}))(BATCH))

    expected = (total(0.6 + 1e-4) - total(0.6 - 1e-4)) / 2e-4
    np.testing.assert_allclose(jax.grad(total)(0.6), expected, rtol=1e-5)
