import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dqme.linalg.systems import pencil, poles
from tests import models
from tests.models import close

A, B = models.matrix(6, 0).real + 3 * np.eye(6), models.matrix(6, 1).real
SHIFTS = np.linspace(-1, 1, 11)
RHS = np.random.default_rng(0).normal(size=6)


def no_eig(matrix):
    return jnp.full(len(matrix), jnp.nan + 0j), jnp.full(matrix.shape, jnp.nan + 0j)


def no_factorisation(pencil, rhs, transpose):
    return jnp.full((11, 6), jnp.nan)


@pytest.mark.parametrize(
    "stubs",
    [
        {"eig_or_nan": no_eig},
        {"eig_or_nan": no_eig, "_batch_size": lambda matrix: 4},
        {"_solve_each": no_factorisation},
    ],
    ids=["one by one", "in batches", "by poles"],
)
def test_each_path_alone_gives_the_solution_and_its_gradient(monkeypatch, stubs):
    for name, stub in stubs.items():
        monkeypatch.setattr(poles if name == "eig_or_nan" else pencil, name, stub)

    pencil._solve_either_way.clear_cache()

    def ours(a):
        return jnp.sum(pencil.solve_pencil(a, B, SHIFTS, RHS)[0] ** 3)

    def plain(a):
        return jnp.sum(jnp.linalg.solve(a + SHIFTS[:, None, None] * B, RHS[:, None]) ** 3)

    results = [jax.jit(jax.value_and_grad(f))(A) for f in (ours, plain)]
    pencil._solve_either_way.clear_cache()
    jax.tree.map(close, *results)


def test_jordan_block_is_solved_exactly():
    b = np.eye(6, k=1)
    x, regular = jax.jit(pencil.solve_pencil)(np.eye(6), b, SHIFTS, RHS)
    assert regular.all()
    close(x + SHIFTS[:, None] * (x @ b.T) - RHS, 0, 1e-14)
