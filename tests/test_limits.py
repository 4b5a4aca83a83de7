import subprocess
import sys

import jax
import numpy as np
import pytest

import dqme
from tests import models

# Builds a model of 2000 levels, caps the address space at 1 GB more, and tries each call.
CAPPED = """
import resource, dqme
a = dqme.sparse(dqme.destroy(2000))
cavity, ket = dqme.Lindblad(a + a.T, [a]), dqme.basis(2000, 0)
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**30,) * 2)
for call, alternative in [
    (cavity.matrix, "Krylov"),
    (lambda: dqme.propagator(cavity, 1.0), "evolve"),
    (lambda: dqme.evolve(cavity, ket, [0, 1], method=dqme.methods.Expm()), "Krylov"),
    (lambda: dqme.evolve(cavity, ket, [0, 1], method=dqme.methods.Magnus(3)), "Krylov"),
    (lambda: dqme.evolve(cavity, ket, range(100)), "observables"),
    (lambda: dqme.steady_state(cavity, method=dqme.methods.Direct()), "Krylov"),
    (lambda: dqme.steady_states(cavity), "steady_state"),
    (lambda: dqme.eigenmodes(cavity), "count"),
    (lambda: dqme.periodic_steady_state(cavity, 1.0), "evolve"),
    (lambda: dqme.embed(dqme.sigmax(), 0, [2] * 20), "sparse"),
    (lambda: dqme.embed(dqme.sparse(dqme.sigmax()), 0, [2] * 40), "fewer levels"),
    (lambda: dqme.steady_state(dqme.Lindblad(dqme.embed(a + a.T, 0, [2000, 8]))), "trajectories"),
]:
    try:
        call()
    except ValueError as error:
        assert "past the limit" in str(error) and alternative in str(error), error
    else:
        raise AssertionError(f"no refusal that names {alternative}")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_large_calls_are_refused_before_they_allocate():
    subprocess.run([sys.executable, "-c", CAPPED], check=True)


def test_the_limit_is_an_argument():
    generator = dqme.Lindblad(*models.model(6))
    with pytest.raises(ValueError, match="raise max_bytes"):
        generator.matrix(max_bytes=16 * 36**2 - 1)
    models.close(generator.matrix(max_bytes=16 * 36**2), models.liouvillian(*models.model(6)))
    with pytest.raises(ValueError, match="must be a positive number"):
        generator.matrix(max_bytes=0)


def test_the_limit_can_be_raised():
    generator = dqme.Lindblad(np.zeros((120, 120)))

    def traced(**limit):  # shapes only, so nothing is allocated
        return jax.eval_shape(lambda: dqme.propagator(generator, 1.0, **limit))

    with pytest.raises(ValueError, match="past the limit of 2 GiB"):
        traced()
    assert traced(max_bytes=2**32).shape == (14400, 14400)
