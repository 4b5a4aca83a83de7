import jax
import numpy as np
import pytest

from dqme.linalg.reductions import every, largest, sums
from tests import models
from tests.models import close

MATRIX = np.asarray(models.matrix(70, 0))[:40]


@pytest.mark.parametrize("axis", [None, 0, -1])
def test_reductions_agree_with_numpy(axis):
    close(largest(MATRIX, axis), np.abs(MATRIX).max(axis))
    real, imag = sums(MATRIX.real, MATRIX.imag, axis=axis)
    close(real + 1j * imag, MATRIX.sum(axis))


@pytest.mark.parametrize("place", [0, 33, 69])
def test_one_bad_entry_is_seen_wherever_it_is(place):
    bad = np.arange(70) == place
    assert np.isnan(jax.jit(largest)(np.where(bad, np.nan, MATRIX)))
    assert not jax.jit(every)(~bad)
    assert jax.jit(every)(bad | ~bad)
