"""What users see: printed objects, and the errors of habits from elsewhere."""

import jax
import numpy as np
import pytest

import dqme
from dqme import baths, signals
from tests import models


def test_results_show_their_numbers_and_status():
    result = dqme.evolve(
        models.atom(0.0), models.EXCITED, np.linspace(0, 1, 11), {"e": models.P_EXCITED}
    )
    for text in ("times=[0, 0.1, ..., 0.9, 1]", "'e': [1, 0.904837, ...", "status=SUCCESS"):
        assert text in repr(result)
    assert "eigenvalues=[0, -0.5, -0.5, -1]" in repr(dqme.eigenmodes(models.atom(0.0)))


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (
            signals.Gaussian(1, 2, 3) * 2 + 1j,
            "(Gaussian(amplitude=1, center=2, width=3) * 2 + 0+1j)",
        ),
        (signals.Function(np.cos).real, "real(Function(function=cos,"),
        (dqme.Redfield(models.SZ, [models.SX], baths.White(0.5)), "noise=[White(rate=0.5)]"),
        (models.atom(2.0, decay=0.25), "hamiltonian=[[0, 1], [1, 0]]"),
        (dqme.sparse(np.eye(5)), "Sparse(shape=(5, 5), 5 entries)"),
        (dqme.Table(["t"], [np.arange(20.0)], units=["s"]), "0: 't' (s) = [0, 1, ..., 18, 19]"),
    ],
    ids=["signals", "function", "Redfield", "Lindblad", "sparse", "table"],
)
def test_models_show_their_numbers(value, text):
    assert text in repr(value)


def test_traced_objects_print():
    seen = []
    jax.eval_shape(lambda rabi: seen.append(repr(models.atom(rabi))), 1.0)
    assert "traced array of shape (2, 2)" in seen[0]


@pytest.mark.parametrize("H", [[models.SZ, [models.SX, np.cos]], lambda t: t * models.SX])
def test_other_forms_of_a_drive_point_to_signals(H):
    with pytest.raises(ValueError, match=r"signals\.Function\(f\) \* V"):
        dqme.evolve(H, models.GROUND, [0, 1])
