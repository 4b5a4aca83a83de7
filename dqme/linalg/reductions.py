"""Reductions that compile to one kernel, for the scales and checks that steer an algorithm.

On a CPU, XLA splits a reduction of more than 32 numbers into three or four kernels, and the time
of a first call goes by the count of kernels. It leaves alone a reduction with several results.
None of these functions has a derivative.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

Axis = int | None


def _together(combine: Callable, arrays: Sequence[Array], axis: Axis) -> tuple[Array, ...]:
    ndim = arrays[0].ndim
    return jax.lax.reduce(
        jax.lax.stop_gradient(tuple(arrays)),
        tuple(np.zeros((), array.dtype) for array in arrays),
        lambda ours, theirs: tuple(map(combine, ours, theirs)),
        tuple(range(ndim)) if axis is None else (axis % ndim,),
    )


def maxima(*arrays: Array, axis: Axis = None) -> tuple[Array, ...]:
    """Return the largest entry of each of several arrays of one shape, if none is negative."""
    return _together(jax.lax.max, arrays, axis)


def sums(*arrays: Array, axis: Axis = None) -> tuple[Array, ...]:
    """Return the sum of each of several arrays of one shape."""
    return _together(jax.lax.add, arrays, axis)


def largest(a: Array, axis: Axis = None) -> Array:
    """Return the largest |a|, or NaN if there is one."""
    size = jnp.abs(jax.lax.stop_gradient(a))
    return jax.lax.max(*maxima(size, size, axis=axis))


def every(mask: Array) -> Array:
    """Return whether all of the mask holds."""
    return ~largest(~mask)


def binary_scale(a: Array) -> Array:
    """Return a power of two near the largest |a|, or else 1. Dividing by it rounds nothing."""
    size = largest(a)
    scale = jax.lax.reduce_precision(size, jnp.finfo(size.dtype).nexp, mantissa_bits=0)
    return jnp.where((scale > 0) & jnp.isfinite(scale), scale, 1)
