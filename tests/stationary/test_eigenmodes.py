import jax
import numpy as np
import pytest

import dqme
from dqme.linalg.eigenproblems.eig import portable_eig
from tests import models
from tests.models import close


def test_modes_rebuild_the_dynamics():
    model, rho = models.model(), models.state(3, 0)
    modes, L = dqme.eigenmodes(dqme.Lindblad(*model)), models.liouvillian(*model)
    close(np.einsum("jab,kab->jk", modes.left.conj(), modes.right), np.eye(9))
    weights = np.exp(0.7 * modes.eigenvalues) * np.einsum("kab,ab->k", modes.left.conj(), rho)
    close(np.einsum("k,kab->ab", weights, modes.right), models.exact_states(L, rho, [0.7])[0])
    close(modes.right[0], models.exact_steady_state(L))
    close(modes.eigenvalues.real, np.sort(np.linalg.eigvals(L).real)[::-1])


def test_repeated_eigenvalues_have_derivatives():
    slopes = jax.jacrev(lambda decay: dqme.eigenmodes(models.atom(0, 0, decay)).eigenvalues.real)
    close(slopes(0.7), [0, -0.5, -0.5, -1])


def test_only_the_merging_modes_of_an_exceptional_point_are_refused():
    close(dqme.eigenmodes(models.atom(0.25), count=2).eigenvalues, [0, -0.5])
    with pytest.raises(dqme.SolverError, match="exceptional point"):
        dqme.eigenmodes(models.atom(0.25))


@pytest.mark.parametrize(
    "matrix",
    [
        models.matrix(4, 0),
        np.roll(np.eye(4), 1, 0),
        np.array(models.atom(0).matrix()),
        np.zeros((4, 4)),
    ],
)
def test_portable_eigendecomposition(matrix):
    values, vectors = jax.jit(portable_eig)(matrix + 0j)
    close(vectors * values @ np.linalg.inv(vectors), matrix, 1e-13)
