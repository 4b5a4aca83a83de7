"""The usual operators, with QuTiP's names and conventions."""

import numpy as np
from jaxtyping import Array, Complex

from dqme._checks import as_count
from dqme._limits import check_dense_size
from dqme.operators.convert import to_device


def _dimension(d: int) -> int:
    d = as_count(d, "d")
    check_dense_size(
        (d, d), "The operator", "Build it with scipy.sparse, which every solver takes."
    )
    return d


def sigmax() -> Complex[Array, "2 2"]:
    r"""Return the Pauli matrix $\sigma_x$."""
    return to_device([[0, 1], [1, 0]])


def sigmay() -> Complex[Array, "2 2"]:
    r"""Return the Pauli matrix $\sigma_y$."""
    return to_device([[0, -1j], [1j, 0]])


def sigmaz() -> Complex[Array, "2 2"]:
    r"""Return $\sigma_z = \mathrm{diag}(1, -1)$, so `basis(2, 0)` is the excited state."""
    return to_device([[1, 0], [0, -1]])


def sigmap() -> Complex[Array, "2 2"]:
    r"""Return $\sigma_+$, which takes `basis(2, 1)` to `basis(2, 0)`."""
    return to_device([[0, 1], [0, 0]])


def sigmam() -> Complex[Array, "2 2"]:
    r"""Return $\sigma_-$, which takes `basis(2, 0)` to `basis(2, 1)`.

    This is the transpose of `destroy(2)`, which counts levels from the ground state.
    """
    return to_device([[0, 0], [1, 0]])


def identity(d: int) -> Complex[Array, "d d"]:
    """Return the identity on `d` levels."""
    return to_device(np.eye(_dimension(d)))


def destroy(d: int) -> Complex[Array, "d d"]:
    r"""Return $a$, with $a|n\rangle = \sqrt{n}\,|n - 1\rangle$, on `d` levels.

    >>> print(dqme.destroy(2).real)
    [[0. 1.]
     [0. 0.]]
    """
    return to_device(np.diag(np.sqrt(np.arange(1, _dimension(d))), 1))


def create(d: int) -> Complex[Array, "d d"]:
    r"""Return $a^\dagger$ on `d` levels."""
    return to_device(np.diag(np.sqrt(np.arange(1, _dimension(d))), -1))


def number(d: int) -> Complex[Array, "d d"]:
    r"""Return $a^\dagger a$ on `d` levels."""
    return to_device(np.diag(np.arange(_dimension(d))))


def spin(j: float) -> tuple[Complex[Array, "d d"], Complex[Array, "d d"], Complex[Array, "d d"]]:
    """Return $(J_x, J_y, J_z)$ for spin `j`, on $2j + 1$ levels with $J_z$ descending.

    >>> print(dqme.spin(1)[2].diagonal().real)
    [ 1.  0. -1.]
    """
    if not (j >= 0 and float(2 * j).is_integer()):
        raise ValueError(f"j is {j}, but must be 0, 1/2, 1, 3/2, ...")
    m = float(j) - np.arange(_dimension(int(2 * j) + 1))
    up = np.diag(np.sqrt(float(j * (j + 1)) - m[1:] * (m[1:] + 1)), 1)
    return to_device((up + up.T) / 2), to_device((up - up.T) / 2j), to_device(np.diag(m))


def transition(d: int, i: int, j: int) -> Complex[Array, "d d"]:
    r"""Return $|i\rangle\langle j|$ on `d` levels: the jump from `j` to `i`."""
    matrix = np.zeros((_dimension(d),) * 2)
    matrix[as_count(i, "i", 0, below=d), as_count(j, "j", 0, below=d)] = 1
    return to_device(matrix)
