"""Results of dqme's own types in a checkpoint that an earlier release wrote.

A sweep may return a whole `Evolution` or `FitResult`. Their leaves are stored by path, so a change
to those classes needs a line here.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from dqme.sweeps.point import Leaf

# Today's path and the earlier one. The first that applies counts.
_MOVED = {
    r"\b_summary/uncertainty/scaled_covariance$": "_estimate/spread/covariance",
    r"\b_summary/uncertainty/null_space/": "_estimate/spread/blind/",
    r"\b_summary/uncertainty/": "_estimate/spread/",
    r"\b_(summary|quality)/": "_estimate/",
    r"\bfull_state$": "final_state",
}
# Leaves that were not always there, and one that has always been beside them.
_ADDED = {
    r"\b(steps|method/.*)$": "final_state",
    r"\b(_summary|_quality|_problem/parameters/priors)/.*$": "_problem/data/y",
}


def stored_leaves(result: Sequence[dict[str, Any]]) -> list[Leaf]:
    """Return the leaves that a manifest lists."""
    return [Leaf(x["path"], tuple(x["shape"]), np.dtype(x["dtype"])) for x in result]


def sources(stored: Sequence[Leaf], ours: Sequence[Leaf]) -> list[int | None] | None:
    """Return which stored leaf holds each of ours, or None if they are of different results."""
    if list(stored) == list(ours):
        return list(range(len(ours)))
    index, found = {leaf.path: i for i, leaf in enumerate(stored)}, []
    for leaf in ours:
        moved = _rewritten(leaf.path, _MOVED)
        i = index.get(leaf.path, index.get(moved or leaf.path))
        if i is None:
            fits = _rewritten(leaf.path, _ADDED) in index
        else:
            same_type = stored[i].dtype == leaf.dtype or stored[i].path == moved
            fits = stored[i].shape == leaf.shape and same_type
        if not fits:
            return None
        found.append(i)
    return found if set(found) >= set(range(len(stored))) else None


def converted(stored: Sequence[Leaf], rows: Sequence[Any], *, reading: bool) -> list[Any]:
    """Return the rows of the stored leaves with today's meaning, or else with the earlier one."""
    arrays = {leaf.path: array for leaf, array in zip(stored, rows, strict=True)}
    for path in arrays:
        if path.endswith("_estimate/spread/covariance"):  # today scaled by the columns' norms
            norms = arrays[path.removesuffix("covariance") + "blind/norms"] ** (
                1 if reading else -1
            )
            arrays[path] = arrays[path] * norms[..., None] * norms[..., None, :]
    return list(arrays.values())


def incidental(leaves: Sequence[Leaf]) -> set[str]:
    """Return the paths that tell how a solver worked, which may differ with release and batch."""
    paths = {leaf.path for leaf in leaves}
    added = {path for path in paths if _rewritten(path, _ADDED) in paths}
    return {path for path in added if "_summary/params/" not in path}


def _rewritten(path: str, rules: dict[str, str]) -> str | None:
    return next(
        (re.sub(new, old, path) for new, old in rules.items() if re.search(new, path)), None
    )
