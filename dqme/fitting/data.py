"""Measured data, real or complex and in any number of sets, seen as one real vector."""

from numbers import Number
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from dqme._checks import as_array, as_real, check_same_shape
from dqme._failure import is_traced
from dqme._struct import Struct
from dqme.linalg.backend import backend

# JAX's own annotation of this function does not resolve.
structure_of: Any = jax.tree.structure


class Data(Struct):
    """`y` is an array or a pytree of them, and `sigma` has the same structure or is None."""

    x: PyTree
    y: PyTree
    sigma: PyTree
    skip_nan: bool = eqx.field(static=True)

    @property
    def size(self) -> int:
        """The length of the vector. A complex point counts twice."""
        return sum(y.size * (1 + np.iscomplexobj(y)) for y in jax.tree.leaves(self.y))

    def flatten(self, tree: PyTree, both: bool = False) -> Array:
        """Return numbers like `y` as a vector, or with a further axis as a matrix.

        With `both`, each number serves both parts of a point.
        """
        parts, leaves = [], jax.tree.leaves(tree)
        xp = backend(*leaves)
        for y, leaf in zip(jax.tree.leaves(self.y), leaves, strict=True):
            columns = leaf.shape[y.ndim :]
            leaf = xp.broadcast_to(leaf, y.shape + columns).reshape(y.size, *columns)
            parts += (
                ([leaf] * 2 if both else [leaf.real, leaf.imag]) if np.iscomplexobj(y) else [leaf]
            )
        return xp.concatenate(parts)

    def unflatten(self, vector: Any) -> PyTree:
        """Undo `flatten`."""
        end = 0

        def take(y: Array) -> Array:
            nonlocal end
            start, end = end, end + y.size
            return vector[start:end].reshape(y.shape)

        return jax.tree.map(
            lambda y: take(y) + 1j * take(y) if np.iscomplexobj(y) else take(y), self.y
        )

    def used(self) -> Array:
        """Return which entries of the vector take part."""
        if not self.skip_nan:
            return np.ones(self.size, bool)  # type: ignore[return-value]
        along = [
            tree for tree in (self.y, self.sigma, abscissae(self.x, self.y)) if tree is not None
        ]
        missing = [self.flatten(jax.tree.map(lambda a: a != a, tree), both=True) for tree in along]
        return ~backend(*missing).stack(missing).any(axis=0)

    def points(self) -> PyTree:
        """Return `x` for the model, with a neighbour in the place of any that is missing."""
        skipped = self.skip_nan and abscissae(self.x, self.y) is not None
        return jax.tree.map(_filled, self.x) if skipped else self.x

    def like_y(self, predicted: Any, *columns: int) -> PyTree:
        """Return what a model returned, or its `columns` of slopes, checked against `y`."""
        predicted = in_structure(predicted, self.y, "model returned")

        def check(path: tuple, y: Array, m: Any) -> Array:
            name, m = "y" + jax.tree_util.keystr(path), backend(*jax.tree.leaves(m)).asarray(m)
            if m.shape != y.shape + columns:
                raise ValueError(f"model returned shape {m.shape}, but {name} has {y.shape}.")
            if np.iscomplexobj(m) and not np.iscomplexobj(y):
                raise ValueError(
                    f"model returned complex numbers, but {name} is real. "
                    "Expectation values are always complex: return their real part."
                )
            return m

        return jax.tree.map_with_path(check, self.y, predicted)


def abscissae(x: PyTree, y: PyTree) -> PyTree:
    """Return for each set of data the vector that runs along its last axis, or else None."""
    if eqx.is_array(x):
        x = jax.tree.map(lambda _: x, y)
    if structure_of(x) != structure_of(y):
        return None
    pairs = zip(jax.tree.leaves(x), jax.tree.leaves(y), strict=True)
    return x if all(a.ndim == 1 and a.shape == b.shape[-1:] for a, b in pairs) else None


def _filled(x: Array) -> Array:
    xp, known = backend(x), x == x
    return x[xp.maximum.accumulate(xp.where(known, np.arange(len(x)), known.argmax()))]


def in_structure(value: Any, y: PyTree, what: str) -> PyTree:
    """Return `value` with one part for each set of data. Lists, tuples and rows are alike."""
    if isinstance(y, list | tuple) and (
        isinstance(value, list | tuple) or bool(getattr(value, "shape", ()))
    ):
        value = list(value) if isinstance(y, list) else tuple(value)
    structure = structure_of(y)
    try:
        if eqx.is_array(y) and isinstance(value, dict):
            raise ValueError
        return structure.unflatten(structure.flatten_up_to(value))
    except ValueError:
        raise ValueError(f"{what} {jax.tree.structure(value)}, but y has {structure}.") from None


def _is_written_array(node: Any) -> bool:
    """Tell `[0.0, 0.1]`, which is an array, from `(times, powers)`, which is a pytree."""
    if not isinstance(node, list | tuple):
        return False
    if all(isinstance(item, Number) or getattr(item, "ndim", None) == 0 for item in node):
        return True
    return all(map(_is_written_array, node)) and len(set(map(len, node))) == 1


def as_numbers(tree: PyTree, name: str, allow_nan: bool = False, remedy: str = "") -> PyTree:
    """Return a pytree with an array in the working precision at each leaf. A mask means NaN."""

    def convert(path: tuple, leaf: Any) -> Array:
        label = name + jax.tree_util.keystr(path)
        array: Any = as_array(leaf, label, finite=False)
        if is_traced(array):
            return array
        if np.ma.is_masked(leaf):
            array = np.where(leaf.mask, np.nan, array)
        if not np.isfinite(array).all():
            try:
                as_array(np.where(np.isnan(array), 0, array) if allow_nan else array, label)
            except ValueError as error:
                raise ValueError(f"{error}{remedy if 'is NaN' in str(error) else ''}") from None
        return array

    return jax.tree.map_with_path(convert, tree, is_leaf=_is_written_array)


def as_data(x: PyTree, y: PyTree, sigma: PyTree, skip_nan: bool) -> Data:
    """Return the checked data, or raise `ValueError` naming the argument at fault."""
    remedy = " To leave such points out, pass skip_nan=True."
    y, points = as_numbers(y, "y", skip_nan, remedy), as_numbers(x, "x", allow_nan=True)
    if getattr(points, "ndim", None) == 1 == getattr(y, "ndim", None) and len(points) != len(y):
        raise ValueError(
            f"x has shape {points.shape}, but y has shape {y.shape}: their lengths must be equal."
        )
    along = abscissae(points, y) is not None
    x = as_numbers(points, "x", skip_nan and along, remedy if along else "")
    if sigma is None:
        return Data(x, y, None, bool(skip_nan))
    sigma = as_numbers(sigma, "sigma", skip_nan, remedy)
    if getattr(sigma, "ndim", None) == 0:
        sigma = jax.tree.map(lambda _: sigma, y)
    sigma = jax.tree.map_with_path(_as_sigma, y, in_structure(sigma, y, "sigma has"))
    return Data(x, y, sigma, bool(skip_nan))


def _as_sigma(path: tuple, y: Array, sigma: Any) -> Array:
    name = "sigma" + jax.tree_util.keystr(path)
    sigma = as_array(sigma, name, finite=False)
    if np.iscomplexobj(sigma):
        sigma = as_real(sigma, name)
    if sigma.ndim:
        check_same_shape(sigma, name, y, "y" + jax.tree_util.keystr(path))
    if not is_traced(sigma) and (sigma <= 0).any():
        index = [int(i) for i in np.argwhere(sigma <= 0)[0]]
        raise ValueError(f"{name}{index or ''} is {sigma[tuple(index)]}, but must be positive.")
    return sigma
