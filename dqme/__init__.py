"""Differentiable quantum master equations."""

import importlib
from types import ModuleType

from dqme import methods
from dqme._failure import SolverError, Status
from dqme.dynamics.evolve import Evolution, evolve
from dqme.dynamics.propagator import propagator
from dqme.fitting import FitResult, Table, fit, read_table
from dqme.generators.base import Generator
from dqme.generators.lindblad import Lindblad
from dqme.generators.pauli import Pauli
from dqme.generators.superoperator import Superoperator
from dqme.operators.algebra import commutator, dagger
from dqme.operators.channels import choi, kraus, unvec, vec
from dqme.operators.composite import direct_sum, embed, partial_trace, tensor
from dqme.operators.measures import entropy, expect, fidelity, is_state, purity, trace_distance
from dqme.operators.standard import (
    create,
    destroy,
    identity,
    number,
    sigmam,
    sigmap,
    sigmax,
    sigmay,
    sigmaz,
    spin,
    transition,
)
from dqme.operators.states import basis, coherent, density_matrix, thermal_state
from dqme.stationary.scan import steady_state_scan
from dqme.stationary.steady_state import steady_state
from dqme.stationary.steady_states import steady_states

__all__ = [
    "Evolution",
    "FitResult",
    "Generator",
    "Lindblad",
    "Pauli",
    "SolverError",
    "Status",
    "Superoperator",
    "Table",
    "basis",
    "choi",
    "coherent",
    "commutator",
    "create",
    "dagger",
    "density_matrix",
    "destroy",
    "direct_sum",
    "embed",
    "entropy",
    "evolve",
    "expect",
    "fidelity",
    "fit",
    "identity",
    "is_state",
    "kraus",
    "methods",
    "number",
    "partial_trace",
    "propagator",
    "purity",
    "read_table",
    "sigmam",
    "sigmap",
    "sigmax",
    "sigmay",
    "sigmaz",
    "spin",
    "steady_state",
    "steady_state_scan",
    "steady_states",
    "tensor",
    "thermal_state",
    "trace_distance",
    "transition",
    "unvec",
    "vec",
]


def __getattr__(name: str) -> ModuleType:
    """Import the modules that need an extra only when they are used."""
    if name == "plot":
        return importlib.import_module(f"dqme.{name}")
    raise AttributeError(f"module 'dqme' has no attribute {name!r}")
