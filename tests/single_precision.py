"""A short run in single precision. `test_transformations` starts it with JAX_ENABLE_X64=0."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import dqme

warnings.simplefilter("error")
SX, SZ, SM, GROUND = dqme.sigmax(), dqme.sigmaz(), dqme.sigmam(), dqme.basis(2, 1)


def atom(rabi):
    return dqme.Lindblad(rabi / 2 * SX, [SM])


def check(actual, expected, tolerance=2e-5):
    assert actual.dtype in (jnp.float32, jnp.complex64)
    np.testing.assert_allclose(actual, expected, atol=tolerance, equal_nan=False)


def excited(rabi):
    return dqme.evolve(atom(rabi), GROUND, [0, 3]).final_state[0, 0].real


check(jnp.array(jax.value_and_grad(excited)(0.25)), [0.0365251400, 0.2827904093])
check(dqme.evolve(atom(1.0), GROUND, [0, 1, 1e9]).final_state[0, 0], 1 / 3)
check(dqme.steady_state(atom(1.0))[0, 0], 1 / 3)
detunings = np.linspace(-3, 3, 7)
check(dqme.steady_state_scan(atom(1.0), SZ / 2, detunings)[:, 0, 0], 1 / (3 + 4 * detunings**2))
check(jax.grad(lambda h: dqme.thermal_state(-h * SX, 0.5)[0, 1].real)(0.0), 1)
check(dqme.steady_state(dqme.Lindblad(None, [SZ]), initial=GROUND)[1, 1], 1)
assert jnp.isnan(jax.jit(dqme.steady_state)(dqme.Lindblad(SX + SZ, [SX + SZ]))).all()

pulse = dqme.signals.Gaussian(np.sqrt(np.pi / 2), 20, 1) + dqme.signals.PiecewiseConstant(
    [0, 1], [1]
)
check(dqme.evolve(pulse * SX / 2, GROUND, [0, 40]).final_state[0], -1j * np.cos(0.5))

krylov, a = dqme.methods.Krylov(), dqme.sparse(dqme.destroy(24))
for drive in (0.45, 0.55, 0.5):
    cavity = dqme.Lindblad(drive * 1j * (dqme.dagger(a) - a), [a])
    check(dqme.expect(a, dqme.steady_state(cavity, method=krylov)), 2 * drive, 1e-4)
filling = dqme.evolve(cavity, dqme.basis(24, 0), [0, 2], [a], method=krylov)
check(filling.expects[0, 1], 1 - np.exp(-1), 1e-4)

check(dqme.emission_spectrum(atom(0.25), SM, [0, 0.5]), [0.0452674897, 0.0134779750])

line = dqme.fit(lambda p, x: p["a"] / (3 + x**2), {"a": 1.0}, detunings, 2 / (3 + detunings**2))
check(line.params["a"], 2)
