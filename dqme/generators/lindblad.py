"""The Lindblad equation."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from dqme._checks import as_real, check_same_shape
from dqme.generators.base import Generator
from dqme.generators.closed import as_hamiltonian
from dqme.generators.sandwich import Factors, Sandwich
from dqme.generators.spaces import DensityMatrices, Space
from dqme.linalg.basics import hermitian_part
from dqme.operators.convert import as_list, as_operator, stack


class Lindblad(Sandwich):
    r"""The Lindblad master equation.

    $$\dot\rho = -i[H, \rho] + \sum_k \gamma_k
    \left(L_k \rho L_k^\dagger - \tfrac12 \{L_k^\dagger L_k, \rho\}\right)$$

    Args:
        hamiltonian: $H$, or None for dissipation alone.
        jumps: The operators $L_k$.
        rates: The rates $\gamma_k$, 1 by default. Give a rate here rather than as a square root
            in its operator, which has no derivative at zero. A rate may be negative.

    >>> atom = dqme.Lindblad(dqme.sigmaz(), [dqme.sigmam()], rates=[0.5])
    >>> print(atom(0.0, dqme.basis(2, 0)).diagonal().real)
    [-0.5  0.5]
    """

    hamiltonian: Array
    jumps: Array
    rates: Array

    def __init__(
        self,
        hamiltonian: Complex[ArrayLike, "d d"] | None,
        jumps: Sequence[Complex[ArrayLike, "d d"]] = (),
        rates: Sequence[Float[ArrayLike, ""]] | Float[ArrayLike, " m"] | None = None,
    ):
        operators = [as_operator(op, f"jumps[{i}]") for i, op in enumerate(as_list(jumps, "jumps"))]
        if hamiltonian is not None:
            self.hamiltonian, reference = as_hamiltonian(hamiltonian, "hamiltonian"), "hamiltonian"
        elif operators:
            self.hamiltonian, reference = as_operator(np.zeros(operators[0].shape), ""), "jumps[0]"
        else:
            raise ValueError("hamiltonian is None and jumps is empty, so the size is unknown.")
        for i, op in enumerate(operators):
            check_same_shape(op, f"jumps[{i}]", self.hamiltonian, reference)
        self.jumps = stack(operators, self.hamiltonian.shape)
        self.rates = as_real(np.ones(len(operators)) if rates is None else rates, "rates")
        if self.rates.shape != (len(operators),):
            raise ValueError(
                f"rates has shape {self.rates.shape}, but must have shape {(len(operators),)}: "
                "one rate for each of the jumps."
            )

    @property
    def space(self) -> Space:
        return DensityMatrices(self.hamiltonian.shape[-1])

    def factors(self, t: Array) -> Factors:
        weighted = self.rates[:, None, None] * self.jumps
        loss = jnp.einsum("mki,mkj->ij", self.jumps.conj(), weighted)
        return Factors(-1j * hermitian_part(self.hamiltonian) - loss / 2, weighted, self.jumps)


def as_open_generator(value: Any) -> Generator:
    """Return a generator as it is, and a bare Hamiltonian as its von Neumann equation."""
    return value if isinstance(value, Generator) else Lindblad(value)
