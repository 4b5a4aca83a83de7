"""The measures that are functions of eigenvalues, with their slopes at a state of deficient rank.

Each is smooth while the ranks stay as they are. A direction that lifts a zero eigenvalue adds an
*excess* to the slope, which is infinite for the entropy and not linear for the others.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme._precision import epsilon, half_digits, quarter_digits
from dqme.linalg.basics import adjoint, hermitian_part, magnitude
from dqme.linalg.eigenproblems.hermitian import Eigenframe, eigenframe, on_support, resolution
from dqme.linalg.one_sided import with_one_sided_slope

Moving = tuple[bool, ...]


def _steep(weight: Array) -> Array:
    """Return what stands for an infinite slope in reverse mode.

    Infinity itself, times a tangent of zero, would spoil every gradient along pure states.
    """
    return weight / quarter_digits()


def _null_weight(frame: Eigenframe, noise: Array) -> Array:
    """Return the sum of the eigenvalues that are zero, for the sake of its derivatives."""
    return jnp.trace(frame.function(lambda x: jnp.where(abs(x) <= noise, x, 0))).real


def _root(frame: Eigenframe) -> Array:
    return frame.to_given_basis(frame.function(on_support(jnp.sqrt, resolution(frame.values))))


def _null_projector(matrix: Array, noise: Array | None = None) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    null = abs(values) <= (resolution(values) if noise is None else noise)
    return (vectors * null) @ adjoint(vectors)


def _lifted(projector: Array, change: Array, *tangents: Array) -> Array:
    """Return the rates at which zero eigenvalues move, less the rounding in the `tangents`."""
    rates = jnp.linalg.eigvalsh(projector @ hermitian_part(change) @ projector)
    return jnp.where(abs(rates) > half_digits() * abs(jnp.stack(tangents)).max(), rates, 0)


def _side(rates: Array) -> Array:
    """Return −1 for a direction out of the states, where the slope is that from inside them."""
    return jnp.where(rates.sum() < 0, -1, 1)


def _entropy(rho: Array, *, moving: Moving) -> tuple[Array, Array]:
    frame = eigenframe(rho, jnp.abs)
    noise = resolution(frame.values)
    value = jnp.trace(frame.function(on_support(lambda p: -p * jnp.log(p), noise))).real
    return value, _steep(_null_weight(frame, noise))


def _entropy_excess(rho: Array, d_rho: Array) -> Array:
    rates = _lifted(_null_projector(rho), d_rho, d_rho)
    return jnp.where(rates.any(), _side(rates) * jnp.inf, 0)


def _negative_weight(rho: Array, *, moving: Moving) -> tuple[Array, Array]:
    frame = eigenframe(rho, jnp.abs)
    positive_part = on_support(lambda x: x, resolution(frame.values))
    value = jnp.trace(frame.function(lambda x: positive_part(-x))).real
    return value, 0 * value


def _negative_weight_excess(rho: Array, d_rho: Array) -> Array:
    return jnp.maximum(-_lifted(_null_projector(rho), d_rho, d_rho), 0).sum()


def _difference_noise(a: Array, b: Array) -> Array:
    return resolution((magnitude(a) + magnitude(b)).max(axis=0))


def _trace_distance(a: Array, b: Array, *, moving: Moving) -> tuple[Array, Array]:
    frame, noise = eigenframe(a - b, jnp.abs), _difference_noise(a, b)
    positive_part = on_support(lambda x: x, noise)
    value = jnp.trace(frame.function(lambda x: positive_part(x) + positive_part(-x))).real / 2
    if sum(moving) != 1:
        return value, 0 * value
    # Levels that neither state occupies can only fill. If the two states are equal, the others
    # lose as much as these gain.
    both = eigenframe(a + b, jnp.abs)
    return value, _null_weight(both, resolution(both.values)) * jnp.where(value == 0, 1, 0.5)


def _trace_distance_excess(a: Array, b: Array, d_a: Array, d_b: Array) -> Array:
    rates = _lifted(_null_projector(a - b, _difference_noise(a, b)), d_a - d_b, d_a, d_b)
    return _side(_lifted(_null_projector(a + b), d_a + d_b, d_a, d_b)) * abs(rates).sum() / 2


def _product_noise(root: Array, state: Array) -> Array:
    return 4 * epsilon() * jnp.sum(magnitude(root) @ magnitude(state) * magnitude(root))


def _fidelity_to(root: Array, state: Array) -> Array:
    """Return the fidelity of `state` to the square of `root`, and the stand-in for its excess.

    `state` enters linearly, so its derivatives are right at any rank. Those of a root miss what
    leaves its support.
    """
    product, noise = eigenframe(root @ state @ root, jnp.abs), _product_noise(root, state)
    roots = jnp.trace(product.function(on_support(jnp.sqrt, noise))).real
    # Eigenvalues at zero count linearly, which is exact where a pure state becomes orthogonal.
    rest = jnp.trace(product.function(lambda x: jnp.where(x > noise, 0, x))).real
    return jnp.stack([roots**2 + rest, _steep(_null_weight(product, noise)) * (roots > 0)])


def _fidelity(a: Array, b: Array, *, moving: Moving) -> tuple[Array, Array]:
    a, b = (b, a) if moving[0] else (a, b)
    root_a = _root(eigenframe(a, jnp.abs))
    parts = _fidelity_to(root_a, b)
    if all(moving):  # add the effect of what a gains outside its support
        root_b = _root(eigenframe(b, jnp.abs))
        whole, inside = jax.vmap(_fidelity_to, (None, 0))(root_b, jnp.stack([a, root_a @ root_a]))
        parts += whole - inside - jax.lax.stop_gradient(whole - inside)
    return parts[0], parts[1]


def _fidelity_excess(a: Array, b: Array, d_a: Array, d_b: Array) -> Array:
    """Expand √F, the sum of the singular values of √a √b, in the roots of the new eigenvalues."""
    root_a, root_b = _root(eigenframe(a, jnp.abs)), _root(eigenframe(b, jnp.abs))
    null_a, null_b = _null_projector(a), _null_projector(b)
    side = _side(_lifted(null_a, d_a, d_a) + _lifted(null_b, d_b, d_b))

    def new_overlap(root: Array, state: Array, change: Array) -> Array:
        null = _null_projector(root @ state @ root, _product_noise(root, state))
        return _lifted(null, side * root @ change @ root, d_a, d_b)

    # One state spreads into a part of the other that it did not overlap.
    rates = jnp.concatenate([new_overlap(root_a, b, d_b), new_overlap(root_b, a, d_a)])
    from_orthogonal = jnp.sqrt(jnp.maximum(rates, 0)).sum() ** 2 - rates.sum()

    # Both states spread, and their new parts overlap each other.
    values, vectors = jnp.linalg.eigh(root_a @ b @ root_a)
    noise, columns = _product_noise(root_a, b), root_a @ vectors
    inverse = (columns * on_support(jnp.reciprocal, noise)(values)) @ adjoint(columns)
    link = null_a @ (jnp.eye(len(a)) - b @ inverse) @ null_b
    gain_a, gain_b = (_root_of_gain(null, side * d) for null, d in ((null_a, d_a), (null_b, d_b)))
    roots = on_support(jnp.sqrt, noise)(values).sum()
    joint = 2 * roots * jnp.linalg.svd(gain_a @ link @ gain_b, compute_uv=False).sum()
    return side * jnp.where(roots > 0, jnp.where(rates.any(), jnp.inf, joint), from_orthogonal)


def _root_of_gain(projector: Array, change: Array) -> Array:
    rates, vectors = jnp.linalg.eigh(projector @ hermitian_part(change) @ projector)
    roots = on_support(jnp.sqrt, half_digits() * abs(change).max())(rates)
    return (vectors * roots) @ adjoint(vectors)


entropy = with_one_sided_slope(_entropy, _entropy_excess)
negative_weight = with_one_sided_slope(_negative_weight, _negative_weight_excess)
trace_distance = with_one_sided_slope(_trace_distance, _trace_distance_excess)
fidelity = with_one_sided_slope(_fidelity, _fidelity_excess)
