"""Equations that are not linear in the state."""

import copy
from collections.abc import Callable
from typing import Any, NoReturn, Self

import equinox as eqx
import jax
from jaxtyping import Array

from dqme._closure import Closure
from dqme._precision import complex_dtype
from dqme._tracing import real_number
from dqme.generators.base import Generator
from dqme.generators.spaces import DensityMatrices, Space
from dqme.signals.base import Signal
from dqme.signals.pieces import find


class Nonlinear(Generator):
    r"""The equation $\dot\rho$ = `fn(t, rho, *args)`, such as a mean-field theory.

    It takes its size from the state, or from a generator that it is added to. Pass signals in
    `args`, so that the solver learns of their edges.

    >>> def mean_field(t, rho, coupling):
    ...     H = coupling * dqme.expect(dqme.sigmaz(), rho).real * dqme.sigmaz()
    ...     return -1j * dqme.commutator(H, rho)
    >>> spin = dqme.Nonlinear(mean_field, 0.5) + dqme.Lindblad(dqme.sigmax(), [dqme.sigmam()])
    >>> bool(dqme.is_state(dqme.steady_state(spin, initial=dqme.basis(2, 1))))
    True
    """

    fn: Closure
    dimension: int = eqx.field(static=True)

    def __init__(self, fn: Callable[..., Any], *args: Any):
        self.fn = Closure(fn, args, is_scalar=False)
        self.dimension = 0

    @property
    def space(self) -> Space:
        return DensityMatrices.of(self.dimension)

    @property
    def is_linear(self) -> bool:
        return False

    def sized(self, dimension: int) -> Generator:
        bound = copy.copy(self)
        object.__setattr__(bound, "dimension", self.dimension or dimension)
        return bound

    @property
    def holds_user_code(self) -> bool:
        return not self.fn.is_traced

    def snapshot(self) -> Self:
        if find(self, Signal):  # which solvers replace, piece by piece
            return super().snapshot()
        state = jax.ShapeDtypeStruct(self.space.shape, complex_dtype())
        return eqx.tree_at(lambda g: g.fn, self, self.fn.traced(real_number(), state))

    def apply(self, t: Array, state: Array) -> Array:
        change = self.fn(t, state)
        if change.shape != state.shape:
            raise ValueError(f"fn returned shape {change.shape}, but rho has shape {state.shape}.")
        return change

    def build_matrix(self, t: Array) -> NoReturn:
        raise NotImplementedError("A nonlinear generator has no matrix.")
