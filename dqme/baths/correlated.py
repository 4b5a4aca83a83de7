"""Noise that several couplings share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from dqme._checks import as_real
from dqme._closure import Closure
from dqme._failure import is_traced, nan_unless
from dqme._printing import Printable
from dqme.linalg.basics import adjoint
from dqme.operators.convert import as_operator, checked_hermitian, hermiticity_tolerance


class Correlated(Printable):
    r"""Cross spectra $S_{\alpha\beta}(\omega)$, a positive Hermitian matrix at each frequency.

    Args:
        spectrum: With `matrix`, a spectrum that multiplies it. Without, a function from one
            frequency to the whole (m, m) matrix.
        matrix: The correlations between the m couplings, which may be complex.

    >>> shared = dqme.baths.Correlated(dqme.baths.White(2.0), [[1, 0.5], [0.5, 1]])
    >>> print(shared(0.0).real)
    [[2. 1.]
     [1. 2.]]
    """

    spectrum: Closure
    matrix: Array | None

    def __init__(
        self, spectrum: Callable[..., Any], matrix: Complex[ArrayLike, "m m"] | None = None
    ):
        self.spectrum = Closure(spectrum, name="spectrum")
        if matrix is None:
            self.matrix = None
            return
        matrix = checked_hermitian(as_operator(matrix, "matrix"), "matrix")
        if not is_traced(matrix) and not is_positive(matrix):
            raise ValueError(
                "matrix is not positive, as cross spectra must be: it has the eigenvalue "
                f"{np.linalg.eigvalsh(matrix)[0]:.3g}. No correlation can exceed 1 in size."
            )
        self.matrix = nan_unless(is_positive(matrix), matrix) if is_traced(matrix) else matrix

    def __call__(self, frequency: Float[ArrayLike, "*shape"]) -> Complex[Array, "*shape m m"]:
        """Return the matrix of cross spectra."""
        frequency = as_real(frequency, "frequency")
        values = jax.vmap(self.spectrum)(frequency.reshape(-1))
        if self.matrix is not None:
            values = values[:, None, None] * self.matrix
        return values.reshape(frequency.shape + values.shape[1:])


def is_positive(matrices: Array) -> Array:
    """Return whether each matrix of a stack is Hermitian and positive, to within rounding."""
    xp: Any = jnp if is_traced(matrices) else np
    matrices = jax.lax.stop_gradient(matrices) if is_traced(matrices) else matrices
    noise = hermiticity_tolerance() * xp.abs(matrices).max(axis=(-2, -1))
    hermitian = xp.abs(matrices - adjoint(matrices)).max(axis=(-2, -1)) <= noise
    return hermitian & (xp.linalg.eigvalsh(matrices)[..., 0] >= -noise)
