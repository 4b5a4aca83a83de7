"""Numbers that describe a state. Each takes a ket, a density matrix or a stack of matrices."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from dqme._compile import kernel
from dqme._precision import epsilon
from dqme.linalg.basics import adjoint, hermitian_part, magnitude
from dqme.linalg.eigenproblems.hermitian import eigenframe, on_support, resolution
from dqme.operators.convert import as_density, as_state, checked_hermitian
from dqme.operators.sparse import Sparse, as_structured


def _check_dimensions(a: Array, name_a: str, b: Array, name_b: str) -> None:
    stacks = zip(reversed(a.shape[:-2]), reversed(b.shape[:-2]), strict=False)
    if a.shape[-1] != b.shape[-1] or any(m != n and 1 not in (m, n) for m, n in stacks):
        raise ValueError(f"{name_a} has shape {a.shape}, but {name_b} has shape {b.shape}.")


def _as_hermitian(value: Any, name: str) -> Array:
    return checked_hermitian(as_density(value, name, stack=True), name)


@kernel
def _over_stacks(measure: Callable[..., Array], *matrices: Array) -> Array:
    signature = ",".join(["(d,d)"] * len(matrices)) + "->()"
    return jnp.vectorize(measure, signature=signature)(*matrices)


def expect(
    op: Complex[ArrayLike, "d d"] | Sparse, state: Complex[ArrayLike, "*stack d d"]
) -> Complex[Array, "*stack"]:
    r"""Return $\mathrm{Tr}\,O\rho$, or $\langle\psi|O|\psi\rangle$. It is always complex.

    >>> complex(dqme.expect(dqme.sigmaz(), dqme.basis(2, 0)))
    (1+0j)
    """
    op, state = as_structured(op, "op"), as_state(state, "state", stack=True)
    _check_dimensions(state, "state", op, "op")
    return _expect(op, state)


@kernel
def _expect(op: Any, state: Array) -> Array:
    if isinstance(op, Sparse) and state.ndim > 1:
        rows, columns, values = op.entries
        return state[..., columns, rows] @ values
    return jnp.vdot(state, op @ state) if state.ndim == 1 else jnp.sum(op.T * state, axis=(-2, -1))


def purity(rho: Complex[ArrayLike, "*stack d d"]) -> Float[Array, "*stack"]:
    r"""Return $\mathrm{Tr}\,\rho^2$, which runs from $1/d$ when fully mixed to 1 when pure.

    >>> float(dqme.purity(jnp.diag(jnp.array([0.75, 0.25]))))
    0.625
    """
    return _over_stacks(_purity, _as_hermitian(rho, "rho"))


def _purity(rho: Array) -> Array:
    return jnp.sum(rho * rho.T).real


def entropy(rho: Complex[ArrayLike, "*stack d d"]) -> Float[Array, "*stack"]:
    r"""Return the von Neumann entropy $-\mathrm{Tr}\,\rho\ln\rho$, in nats.

    At a state of deficient rank, derivatives are those along states of that rank; towards a
    higher rank the true slope is infinite.

    >>> round(float(dqme.entropy(dqme.identity(2) / 2)), 6)
    0.693147
    """
    return _over_stacks(_entropy, _as_hermitian(rho, "rho"))


def _entropy(rho: Array) -> Array:
    frame = eigenframe(rho, jnp.abs)
    summand = on_support(lambda p: -p * jnp.log(p), resolution(frame.values))
    return jnp.trace(frame.function(summand)).real


def trace_distance(
    a: Complex[ArrayLike, "*stack d d"], b: Complex[ArrayLike, "*stack d d"]
) -> Float[Array, "*stack"]:
    r"""Return $\tfrac12 \mathrm{Tr}\,|a - b|$.

    >>> float(dqme.trace_distance(dqme.basis(2, 0), dqme.identity(2) / 2))
    0.5
    """
    a, b = _as_hermitian(a, "a"), _as_hermitian(b, "b")
    _check_dimensions(a, "a", b, "b")
    return _over_stacks(_trace_distance, a, b)


def _trace_distance(a: Array, b: Array) -> Array:
    frame = eigenframe(a - b, jnp.abs)
    positive_part = on_support(lambda x: x, resolution(frame.values))
    return jnp.trace(frame.function(lambda x: positive_part(x) + positive_part(-x))).real / 2


def fidelity(
    a: Complex[ArrayLike, "*stack d d"], b: Complex[ArrayLike, "*stack d d"]
) -> Float[Array, "*stack"]:
    r"""Return $(\mathrm{Tr}\sqrt{\sqrt{a}\,b\sqrt{a}})^2$, the square of QuTiP's fidelity.

    For two kets it is $|\langle a|b\rangle|^2$. Pass a pure state as a ket, which is cheaper.

    >>> float(dqme.fidelity(dqme.basis(2, 0), dqme.identity(2) / 2))
    0.5
    """
    a, b = as_state(a, "a", stack=True), as_state(b, "b", stack=True)
    _check_dimensions(a, "a", b, "b")
    a, b = (x if x.ndim == 1 else checked_hermitian(x, name) for x, name in ((a, "a"), (b, "b")))
    if a.ndim > 1 and b.ndim > 1:
        return _over_stacks(_mixed_fidelity, a, b)
    return _overlap(a, b) if a.ndim == 1 else _overlap(b, a)


@kernel
def _overlap(ket: Array, state: Array) -> Array:
    if state.ndim > 1:
        return (ket.conj() @ state @ ket).real
    amplitude = jnp.vdot(ket, state)
    return amplitude.real**2 + amplitude.imag**2


def _mixed_fidelity(a: Array, b: Array) -> Array:
    frame = eigenframe(a, jnp.abs)
    root = frame.to_given_basis(frame.function(on_support(jnp.sqrt, resolution(frame.values))))
    product = eigenframe(root @ b @ root, jnp.abs)
    noise = 4 * epsilon() * jnp.sum(magnitude(root) @ magnitude(b) * magnitude(root))
    roots = jnp.trace(product.function(on_support(jnp.sqrt, noise))).real
    # Eigenvalues at zero count linearly, which is exact where a pure state becomes orthogonal.
    return roots**2 + jnp.trace(product.function(lambda x: jnp.where(x > noise, 0, x))).real


def positivity_violation(rho: Complex[ArrayLike, "*stack d d"]) -> Float[Array, "*stack"]:
    """Return the total size of the negative eigenvalues: 0 for a physical state.

    It shows how far a non-secular Redfield solution has left the positive states.

    >>> float(dqme.positivity_violation(jnp.diag(jnp.array([1.25, -0.25]))))
    0.25
    """
    return _over_stacks(_negative_weight, _as_hermitian(rho, "rho"))


def _negative_weight(rho: Array) -> Array:
    frame = eigenframe(rho, jnp.abs)
    positive_part = on_support(lambda x: x, resolution(frame.values))
    return jnp.trace(frame.function(lambda x: positive_part(-x))).real


def is_state(
    rho: Complex[ArrayLike, "*stack d d"], *, tolerance: float | None = None
) -> Bool[Array, "*stack"]:
    """Return whether `rho` is Hermitian, of unit trace and positive.

    `tolerance` defaults to the square root of the rounding unit: 1.5e-8 in double precision.

    >>> bool(dqme.is_state(dqme.identity(2) / 2)), bool(dqme.is_state(dqme.sigmaz()))
    (True, False)
    """
    rho = as_density(rho, "rho", stack=True, finite=False)
    return _over_stacks(_distance_from_states, rho) <= (
        epsilon() ** 0.5 if tolerance is None else tolerance
    )


def _distance_from_states(rho: Array) -> Array:
    lowest = jnp.linalg.eigvalsh(hermitian_part(rho))[0]
    return jnp.array(
        [jnp.abs(rho - adjoint(rho)).max(), jnp.abs(jnp.trace(rho) - 1), -lowest]
    ).max()
