from fractions import Fraction

import numpy as np
import pytest
import qutip
import scipy.linalg
import scipy.sparse

import dqme
from tests import models
from tests.models import close


@pytest.mark.parametrize(
    ("ours", "theirs", "arguments"),
    [
        *((name, name, ()) for name in ("sigmax", "sigmay", "sigmaz", "sigmap", "sigmam")),
        *((name, name, (4,)) for name in ("identity", "destroy", "create")),
        ("number", "num", (4,)),
        ("basis", "basis", (4, 2)),
        ("transition", "projection", (4, 1, 3)),
        ("coherent", "coherent", (6, 0.7 - 1.1j)),
    ],
)
def test_conventions_are_qutips(ours, theirs, arguments):
    close(getattr(dqme, ours)(*arguments), getattr(qutip, theirs)(*arguments).full().squeeze())


@pytest.mark.parametrize("j", [0.5, 1, Fraction(5, 2)])
def test_spin_is_qutips(j):
    close(np.array(dqme.spin(j)), np.array([op.full() for op in qutip.jmat(float(j))]))


@pytest.mark.parametrize("convert", [np.ndarray.tolist, scipy.sparse.csr_array, qutip.Qobj])
def test_foreign_operators_and_columns_are_accepted(convert):
    op, ket = models.matrix(3, 0), models.ket(3, 1)
    close(dqme.expect(convert(op), convert(ket[:, None])), ket.conj() @ op @ ket)


def test_composites_match_numpy():
    a, b = models.matrix(2, 0), models.matrix(3, 1)
    close(dqme.tensor(a, b, a), np.kron(np.kron(a, b), a))
    close(dqme.tensor([a, b]), np.kron(a, b))
    close(dqme.tensor(a[0], b[0]), np.kron(a[0], b[0]))
    close(dqme.direct_sum(a, b), scipy.linalg.block_diag(a, b))
    close(dqme.embed(b, 1, (2, 3, 4)), np.kron(np.kron(np.eye(2), b), np.eye(4)))
    close(dqme.commutator(b, dqme.dagger(b)), b @ b.conj().T - b.conj().T @ b)


@pytest.mark.parametrize("keep", [0, 1, [0, 2], [2, 1]])
def test_partial_trace_is_qutips(keep):
    dims, rho, ket = [2, 3, 2], models.state(12, 0), models.ket(12, 1)
    expected = qutip.Qobj(rho, dims=[dims, dims]).ptrace(keep).full()
    close(dqme.partial_trace(np.stack([rho, rho]), keep, dims)[1], expected)
    pure = qutip.Qobj(ket, dims=[dims, [1]]).ptrace(keep).full()
    close(dqme.partial_trace(ket, keep, dims), pure)


def test_vec_stacks_columns():
    a, x, b = (models.matrix(3, seed) for seed in range(3))
    close(dqme.unvec(np.kron(b.T, a) @ dqme.vec(x)), a @ x @ b)


def test_choi_and_kraus_describe_the_propagator():
    channel, rho = dqme.propagator(dqme.Lindblad(*models.model()), 0.8), models.state(3, 0)
    theirs = qutip.Qobj(np.array(channel), dims=[[[3], [3]]] * 2, superrep="super")
    close(dqme.choi(channel), qutip.to_choi(theirs).full())
    operators = np.array(dqme.kraus(channel))
    close(sum(models.rotate(k, rho) for k in operators), models.unvec(channel @ models.vec(rho)))
    close(sum(k.conj().T @ k for k in operators), np.eye(3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dqme.basis(2, 2), "i is 2, but must be from 0 to 1"),
        (lambda: dqme.destroy(2.5), "d must be a concrete integer"),
        (lambda: dqme.identity(10**6), "past the limit"),
        (lambda: dqme.spin(0.3), "j is 0.3"),
        (lambda: dqme.tensor(np.eye(2), np.ones(2)), r"ops\[1\] has shape \(2,\).*\(2, 2\)"),
        (lambda: dqme.embed(np.eye(2), 1, (2, 3)), r"op has shape \(2, 2\).*\(3, 3\)"),
        (lambda: dqme.partial_trace(np.eye(5), 0, (2, 2)), r"rho has shape \(5, 5\).*\(4, 4\)"),
        (lambda: dqme.partial_trace(np.eye(4), [0, 0], (2, 2)), "twice"),
        (lambda: dqme.commutator(np.eye(2), np.eye(3)), r"\(2, 2\).*\(3, 3\)"),
        (lambda: dqme.dagger([[1, 2], [3]]), "not a rectangular array"),
        (lambda: dqme.dagger("sigmax"), "must hold numbers"),
        (lambda: dqme.unvec(np.ones(5)), r"v has shape \(5,\)"),
        (lambda: dqme.choi(np.eye(2)), r"superoperator has shape \(2, 2\)"),
        (lambda: dqme.kraus(models.atom(1.0).matrix()), "not completely positive"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
