"""Derivatives of the means against exact ones, within their standard error over many keys."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import dqme
from dqme import signals
from tests import models
from tests.models import EXCITED, P_EXCITED, SM, SX, SZ, close

KEYS = jax.random.split(jax.random.key(0), 32)
H, JUMPS, RATES = models.model(3)
V, OP, KET = models.hermitian(3, 1), models.matrix(3, 3), models.ket(3, 6)


def unbiased(samples, exact, precision):
    error = np.std(samples, axis=0, ddof=1) / np.sqrt(len(samples))
    assert np.all(np.abs(np.mean(samples, axis=0) - exact) <= 4 * error + 1e-8)
    assert np.all(error < precision)


def central_differences(f, size):
    return np.array([f(step) - f(-step) for step in 1e-5 * np.eye(size)]) / 2e-5


@pytest.mark.slow
def test_gradient_for_hamiltonian_jumps_rates_edges_and_times():
    # One edge falls on the start and one on a saved time, which makes segments of no length.
    def parts(p):
        jumps, edges = [JUMPS[0] + p[1] * OP, JUMPS[1]], [p[3], 1 + p[4]]
        return H + p[0] * V, jumps, [RATES[0] + p[2], RATES[1]], edges, 2 + p[5]

    def sampled(p, key):
        h, jumps, rates, edges, end = parts(p)
        generator = dqme.Lindblad(h + signals.PiecewiseConstant(edges, [1.0]) * V, jumps, rates)
        options = {"count": 500, "key": key, "max_jumps": 0}
        return dqme.trajectories(generator, KET, [0, 1, end], [OP], **options).expects[0, -1].real

    def exact(p):
        h, jumps, rates, edges, end = parts(p)
        rho = models.vec(np.outer(KET, KET.conj()))
        for on, (a, b) in zip((0, 1, 0), itertools.pairwise([0, *edges, end]), strict=True):
            rho = scipy.linalg.expm(models.liouvillian(h + on * V, jumps, rates) * (b - a)) @ rho
        return np.trace(OP @ models.unvec(rho)).real

    # Forward mode gathers the statistics, because unoptimised reverse mode is slow to run.
    forward, gradient = jax.jit(jax.jacfwd(sampled)), jax.jit(jax.grad(sampled))
    samples = [forward(np.zeros(6), key) for key in KEYS]
    unbiased(samples, central_differences(exact, 6), 0.012)
    close(gradient(np.zeros(6), KEYS[0]), samples[0])

    slopes = gradient(np.array([0, 0, -RATES[0], 0, 0, 0]), KEYS[0])
    assert np.isnan(slopes).tolist() == [False, False, True, False, False, False]
    assert np.isnan(gradient(np.array([0, 0, -1.0, 0, 0, 0]), KEYS[0])).all(), "a negative rate"


@pytest.mark.slow
def test_decay_has_unbiased_first_and_second_derivatives_even_from_two_trajectories():
    times = np.linspace(0, 2, 3)

    def excited(rate, key):
        # The second channel is closed, which must not spoil derivatives that leave it so.
        atom = dqme.Lindblad(None, [SM, SX], [rate, 0.0])
        options = {"count": 2, "key": key, "max_jumps": 0}
        return dqme.trajectories(atom, EXCITED, times, [P_EXCITED], **options).expects[0].real

    def both(key):
        return jax.jvp(lambda rate: jax.jacfwd(excited)(rate, key), (0.7,), (1.0,))

    first, second = jax.jit(jax.vmap(both))(jax.random.split(KEYS[0], 1000))
    unbiased(first, -times * np.exp(-0.7 * times), 0.04)
    unbiased(second, times**2 * np.exp(-0.7 * times), 0.08)


@pytest.mark.slow
def test_smooth_drive_and_rate_in_forward_mode_and_for_every_platform():
    def sampled(p, key):
        drive, rate = signals.Harmonic(1 + p[0], 2.0), signals.Harmonic(0.5, 1 + p[1]) + 0.7
        atom = dqme.Lindblad(SZ / 2 + drive * SX, [SM], [rate])
        options = {"count": 100, "key": key, "max_jumps": 0, "method": dqme.methods.ODE()}
        return dqme.trajectories(atom, EXCITED, [0, 2], [SZ], **options).expects[0, -1].real

    def exact(p):
        def slope(t, rho):
            h, rate = SZ / 2 + (1 + p[0]) * np.cos(2 * t) * SX, 0.7 + np.cos((1 + p[1]) * t) / 2
            return models.lindblad_rhs(h, [SM], [rate], rho)

        return np.trace(SZ @ models.integrated(slope, P_EXCITED, [0, 2])[-1]).real

    slopes, origin = jax.jit(jax.jacfwd(sampled)), jnp.zeros(2)
    unbiased([slopes(origin, key) for key in KEYS], central_differences(exact, 2), 0.02)

    module = jax.export.export(slopes, platforms=["cuda", "tpu"])(origin, KEYS[0]).mlir_module()
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.slow
def test_reverse_mode_through_the_series_to_second_order():
    # A cavity stays coherent on every path, so two trajectories give the mean without noise.
    a = np.diag(np.sqrt(np.arange(1.0, 20)), 1)

    def sampled(p):
        drive = signals.Harmonic(p[0], p[1]) * (a + a.T)
        options = {"count": 2, "key": KEYS[0], "max_jumps": 0}
        cavity = dqme.Lindblad(drive, [a], [p[2]])
        return dqme.trajectories(cavity, np.eye(20)[0], [0, p[3]], [a], **options).expects[0, 1]

    def exact(p):
        force, w, g, t = p[0], p[1], p[2] / 2, p[3]
        return (
            force * (g * jnp.exp(-g * t) - g * jnp.cos(w * t) - w * jnp.sin(w * t)) / (g**2 + w**2)
        )

    def both(f):
        return jax.jit(lambda p: jax.jvp(jax.grad(f), (p,), (np.array([0.3, -1, 0.5, 0.2]),)))

    # At no force the ket is at rest, and only its derivative moves.
    ours, theirs = both(lambda p: sampled(p).imag), both(exact)
    at_rest, driven = np.array([0.0, 3, 0.7, 5]), np.array([1.0, 0.8, 2, 5])
    close(np.array(ours(at_rest)), np.array(theirs(at_rest)), 1e-7)
    # The baseline takes the likelihood ratio out of the first derivative alone.
    close(ours(driven)[0], theirs(driven)[0], 1e-6)


@pytest.mark.slow
def test_memory_of_a_gradient_grows_no_faster_than_the_root_of_the_segments():
    def memory(segments):
        def excited(rabi):
            times, options = np.arange(segments), {"count": 1000, "key": KEYS[0], "max_jumps": 0}
            result = dqme.trajectories(models.atom(rabi), EXCITED, times, [SZ], **options)
            return result.expects[0, -1].real

        return jax.jit(jax.grad(excited)).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert memory(64_000) < 4 * memory(4_000)


@pytest.mark.slow
def test_default_gradient_over_long_segments_and_batches_is_the_slope_along_the_series():
    a = np.diag(np.sqrt(np.arange(1.0, 24)), 1)

    def photons(force, method=None):
        cavity = dqme.Lindblad(0.4 * a.T @ a.T @ a @ a + force * (a + a.T), [a])
        options = {"count": 40, "batch_size": 20, "key": KEYS[0], "method": method}
        result = dqme.trajectories(cavity, np.eye(24)[0], [0, 2, 4], [a.T @ a], **options)
        return result.expects[0, -1].real

    close(jax.jit(jax.grad(photons))(1.5), jax.jacfwd(photons)(1.5, dqme.methods.Taylor()), 1e-7)


@pytest.mark.slow
def test_gradient_of_a_batch_of_ensembles_over_long_rungs():
    def population(rabi):
        atom, method = dqme.Lindblad(rabi / 2 * dqme.sigmax()), dqme.methods.Expm()
        arguments = dqme.basis(2, 0), [0, 1], [dqme.sigmaz()]
        result = dqme.trajectories(atom, *arguments, count=2, key=KEYS[0], method=method)
        return result.expects[0, 1].real

    rabis = np.array([0.3, 70.0])
    close(jax.jit(jax.grad(lambda x: jax.vmap(population)(x).sum()))(rabis), -np.sin(rabis))
