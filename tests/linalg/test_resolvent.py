import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dqme.linalg.systems import batched, resolvent
from tests import models
from tests.models import close

Z = np.array([[0, 0.3j, 0.1 - 2j, 50j]])


def plain(matrix, rows, columns):
    x = jnp.linalg.solve(Z[0, :, None, None] * np.eye(len(matrix)) - matrix, columns.T)
    return rows @ x[..., 0].T


# 85 rows make three blocks, of which the last overlaps, and whose edges cut 2 × 2 blocks.
@pytest.mark.parametrize(
    ("n", "kind"), [(1, "real"), (2, "real"), (85, "real"), (85, "complex"), (43, "portable")]
)
def test_elements_and_their_gradient_equal_plain_solves(n, kind, force_platform):
    if kind == "portable":
        force_platform("tpu")
    noise = models.matrix(n, 0) if kind == "complex" else models.matrix(n, 0).real
    matrix = noise - noise.T + 0.1 * noise - np.linalg.norm(noise, 2) / 5 * np.eye(n)
    rows, columns = models.matrix(n, 1)[None, :2], models.matrix(n, 2)[:1]

    def with_gradient(f):
        value, pull_back = jax.vjp(f, matrix)
        return value, pull_back(value)[0]

    ours = jax.jit(lambda: with_gradient(lambda m: resolvent.transfer(m, rows, columns, Z)[0]))()
    for found, exact in zip(ours, with_gradient(lambda m: plain(m, rows, columns)), strict=True):
        close(found, exact, 1e-11 * np.abs(exact).max())


@pytest.mark.parametrize(("rate", "stable"), [(-1, True), (0, True), (1e-9, False), (1, False)])
def test_stability_without_eigenvalues(rate, stable):
    values = np.append(-np.arange(1, 6) + 2j, rate + 3j)
    # The Jordan-like coupling makes the powers grow for a while, even where all modes decay.
    matrix = models.rotate(models.unitary(6, 0), np.diag(values) + 8 * np.eye(6, k=1))
    assert jax.jit(batched.is_stable)(matrix) == stable
