"""Averages over the sphere, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dqme
from tests.models import close

AXIS = np.array([2, -3, 6]) / 7


def test_moments_of_a_direction():
    found = dqme.orientation_average(lambda n: {"second": jnp.outer(n, n), "fourth": n**4})
    close(found["second"], np.eye(3) / 3, 1e-14)
    close(found["fourth"], 1 / 5, 1e-14)


def powder(width, axis=AXIS, **options):
    return dqme.orientation_average(lambda n: 1 / (width**2 + (n @ axis) ** 2), **options)


@pytest.mark.parametrize("axis", [AXIS, *np.eye(3)])
def test_a_narrow_line_is_refused_until_there_are_enough_points(axis):
    with pytest.raises(dqme.SolverError, match="Raise points"):
        powder(0.1, axis)
    close(powder(0.1, axis, points=100), np.arctan(10) / 0.1, 0, 1e-7)


def test_a_failure_in_a_batch_is_nan_in_value_and_slope():
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(powder)))(np.array([1.0, 0.01]))
    close([values[0], slopes[0]], [np.pi / 4, -np.pi / 4 - 0.5])
    assert np.isnan([values[1], slopes[1]]).all()


def test_too_many_points_are_refused():
    with pytest.raises(ValueError, match="polar angles alone"):
        powder(1.0, points=5000)
