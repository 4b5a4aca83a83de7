"""Lindblad equations in closed form. Needs SymPy, the extra `dqme[symbolic]`."""

try:
    import sympy  # noqa: F401
except ImportError as error:
    raise ImportError(
        "dqme.symbolic needs SymPy: install the extra dqme[symbolic], or pip install sympy"
    ) from error

from dqme.symbolic.export import to_jax
from dqme.symbolic.lindblad import liouvillian
from dqme.symbolic.stationary import steady_state

__all__ = ["liouvillian", "steady_state", "to_jax"]
