"""Batched decompositions neither hang nor change, whichever jaxlib runs them."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.models import close

TWELVE_SOLVES = """
import os
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, jax.numpy as jnp, numpy as np
jnp.ones(1).block_until_ready()  # which fixes the size of XLA's pool of threads
import dqme
from dqme.linalg.systems.kernels import solve_unscaled

matrices = np.random.default_rng(0).normal(size=(12, 60, 48, 48)) + 20 * np.eye(48)
ours = lambda a: solve_unscaled(a, jnp.eye(48))
inverses = jax.jit(jax.vmap(lambda *a: sum(map(ours, a[:6])) + sum(map(jnp.linalg.inv, a[6:]))))
for _ in range(5):
    total = inverses(*matrices).block_until_ready()
assert np.allclose(total, np.linalg.inv(matrices).sum(axis=0))
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cannot choose two cores")
def test_twelve_batched_solves_at_once_finish_on_two_cores_after_a_late_import():
    unset = {"PJRT_NPROC", "NPROC", "XLA_FLAGS"}
    env = {name: value for name, value in os.environ.items() if name not in unset}
    subprocess.run([sys.executable, "-c", TWELVE_SOLVES], env=env, timeout=200, check=True)


def test_a_large_batch_of_awkward_size_equals_numpy():
    a = np.random.default_rng(0).normal(size=(7, 29, 12, 12, 2)) @ [1, 1j] + 8 * np.eye(12)
    hermitian = a + a.conj().mT

    def decompose(a, hermitian):
        singular = jnp.linalg.svd(a[..., 1:], compute_uv=False)
        return jnp.linalg.solve(a, hermitian[..., :5]), jnp.linalg.eigvalsh(hermitian), singular

    x, values, singular = jax.jit(decompose)(a, hermitian)
    close(x, np.linalg.solve(a, hermitian[..., :5]))
    close(values, np.linalg.eigvalsh(hermitian))
    close(singular, np.linalg.svd(a[..., 1:], compute_uv=False))
