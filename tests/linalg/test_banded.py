import jax
import numpy as np
import pytest
import scipy.sparse

from dqme.linalg.products.pattern import Pattern
from dqme.linalg.systems.banded import BandedLU
from dqme.linalg.systems.ordering import narrowest_band
from tests import models
from tests.models import close


def shuffled(matrix):
    order = np.random.default_rng(0).permutation(len(matrix))
    return matrix[order][:, order]


MATRICES = {
    "one entry": np.array([[2.0]]),
    "no diagonal": shuffled(np.eye(70, k=1) - 2 * np.eye(70, k=-1)),
    "two parts": shuffled(np.kron(np.eye(2), models.banded(45, 0) + 3 * np.eye(45))),
    "full": models.matrix(50, 0).real,
}


@pytest.mark.parametrize("name", MATRICES)
def test_solution_has_a_residual_of_rounding(name):
    matrix = MATRICES[name]
    rows, columns = matrix.nonzero()
    pattern, rhs = Pattern(len(matrix), rows, columns), matrix[:, :2] + matrix[:, -1:]
    x = jax.jit(lambda values: BandedLU(pattern, values).solve(rhs))(matrix[rows, columns])
    close(matrix @ x, rhs, 1e-13)


def test_a_shuffled_grid_gets_a_band_as_narrow_as_its_short_side():
    long, short = (scipy.sparse.diags([1.0, 1, 1], [-1, 0, 1], (n, n)) for n in (40, 6))
    grid = shuffled(scipy.sparse.kronsum(long, short).toarray())
    _, lower, upper = narrowest_band(Pattern(240, *grid.nonzero()))
    assert max(lower, upper) <= 7
