"""Adjoints and commutators."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex

from dqme._checks import check_same_shape
from dqme._compile import full_precision
from dqme.linalg.basics import adjoint
from dqme.operators.convert import as_complex, as_operator
from dqme.operators.driven import Driven


def dagger(a: Complex[ArrayLike, "..."] | Driven) -> Any:
    """Return the conjugate transpose of an operator, driven or not, or the conjugate of a ket."""
    if isinstance(a, Driven):
        return a.dagger()
    array = jnp.asarray(as_complex(a, "a"))
    return adjoint(array) if array.ndim >= 2 else array.conj()


@full_precision
def commutator(a: Complex[ArrayLike, "d d"], b: Complex[ArrayLike, "d d"]) -> Complex[Array, "d d"]:
    """Return $ab - ba$.

    >>> bool(jnp.allclose(dqme.commutator(dqme.sigmap(), dqme.sigmam()), dqme.sigmaz()))
    True
    """
    a, b = jnp.asarray(as_operator(a, "a")), jnp.asarray(as_operator(b, "b"))
    check_same_shape(a, "a", b, "b")
    return a @ b - b @ a
