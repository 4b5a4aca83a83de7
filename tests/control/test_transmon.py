"""The example's optimised transmon gate, simulated again with SciPy alone."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.linalg import expm

from tests import models
from tests.models import SX, SY, SZ, close

EXAMPLE = Path(__file__).parents[2] / "examples" / "transmon_gate.py"


def scipy_error(samples, example, rates):
    """Return the error averaged over the six cardinal states, which stand for the sphere."""
    a, n = np.diag(np.sqrt([1, 2, 3]), 1), np.diag([0, 1, 2, 3])
    channel = np.eye(16)
    for value, length in zip(np.asarray(samples), np.diff(example["EDGES"]), strict=True):
        H = example["ANHARMONICITY"] / 2 * (n @ n - n) + (value * a.T + value.conj() * a) / 2
        channel = expm(length * models.liouvillian(H, [a, n], rates)) @ channel
    fidelities = []
    for ket in np.concatenate([np.linalg.eigh(pauli)[1].T for pauli in (SX, SY, SZ)]):
        start, wanted = np.pad(ket, (0, 2)), np.pad(SX @ ket, (0, 2))
        end = models.unvec(channel @ models.vec(np.outer(start, start.conj())))
        fidelities.append((wanted.conj() @ end @ wanted).real)
    return 1 - np.mean(fidelities)


@pytest.mark.slow
def test_the_gate_is_limited_by_decay_and_has_the_reported_error(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(EXAMPLE))
    plt.close("all")
    result, tuned = example["result"], example["tuned"]
    assert result.converged
    assert tuned.converged
    assert result.loss < tuned.loss / 3

    rates = [1 / example["T1"], 2 / example["T_PHI"]]
    close(result.loss, scipy_error(result.params, example, rates))
    assert scipy_error(result.params, example, [0, 0]) < result.loss / 100
    assert result.loss < 1.3 * example["DURATION"] * (rates[0] + rates[1] / 2) / 3
