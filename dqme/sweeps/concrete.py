"""A sweep outside any transformation: a Python loop that can show, save and resume its work."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from dqme._progress import progress_bar
from dqme.sweeps.checkpoint import Checkpoint, describe
from dqme.sweeps.devices import Devices
from dqme.sweeps.grid import Grid
from dqme.sweeps.migration import incidental
from dqme.sweeps.point import PointFunction, label
from dqme.sweeps.program import BatchProgram, fingerprint

_FEWEST_PROBES = 8


class Run:
    """The results so far: `columns` has each leaf, with one row for each point."""

    def __init__(self, function: PointFunction, grid: Grid, devices: Devices, size: int):
        self._function, self._grid, self._devices = function, grid, devices
        self._program = BatchProgram(function, grid, devices, size)
        self._done = np.zeros(grid.size, bool)
        self.columns = [np.zeros((grid.size, *leaf.shape), leaf.dtype) for leaf in function.leaves]

    def finish(self, progress: bool | None, folder: Any) -> None:
        """Fill the columns, from the checkpoint in `folder` as far as it goes."""
        grid, devices, leaves = self._grid, self._devices, self._function.leaves
        if devices.distributed:
            plan = describe(grid, leaves), self._program.size, folder is None
            devices.check_agreement(repr(plan))
        checkpoint = None if folder is None else Checkpoint(folder, grid, leaves)
        if checkpoint is not None:
            self._resume(checkpoint)
        with progress_bar(devices.leads and progress, grid.size, "point") as bar:
            # Not `update`, which would count the stored points towards the speed.
            bar.n = bar.initial = bar.last_print_n = int(self._done.sum())
            bar.refresh()
            for start, stop in self._missing():
                batch = self._program(np.arange(start, stop))
                for column, rows in zip(self.columns, batch, strict=True):
                    column[start:stop] = rows
                if checkpoint is not None:
                    with devices.shared_errors():
                        if devices.leads:
                            checkpoint.save(start, batch)
                bar.update(stop - start)

    def _missing(self) -> Iterator[tuple[int, int]]:
        """Yield the batches that fill the gaps, whatever size the stored ones had."""
        edges = np.flatnonzero(np.diff(self._done, prepend=True, append=True)).tolist()
        for first, last in zip(edges[::2], edges[1::2], strict=True):
            for start in range(first, last, self._program.size):
                yield start, min(start + self._program.size, last)

    def _resume(self, checkpoint: Checkpoint) -> None:
        # Only the leader reads, so all agree on what is done, and need no shared file system.
        devices, ours = self._devices, fingerprint(self._function)
        with devices.shared_errors():
            if devices.leads:
                checkpoint.load(self.columns, self._done)
        devices.broadcast(self._done)
        if self._done.any():
            unchanged = np.array([ours is not None and ours == checkpoint.fingerprint])
            for array in (unchanged, *self.columns):
                devices.broadcast(array)
            if not unchanged[0]:
                self._compare_with_stored(checkpoint)
        with devices.shared_errors():
            if devices.leads:
                checkpoint.prepare(ours)

    def _compare_with_stored(self, checkpoint: Checkpoint) -> None:
        """Refuse the checkpoint unless points from all over it come out as they were stored."""
        stored, size = np.flatnonzero(self._done), self._program.size
        count = min(len(stored), max(size, _FEWEST_PROBES))
        probes = stored[np.linspace(0, len(stored) - 1, count).astype(int)]
        batches = [self._program(probes[i : i + size]) for i in range(0, count, size)]
        skipped = incidental(self._function.leaves)
        for leaf, column, *parts in zip(self._function.leaves, self.columns, *batches, strict=True):
            old, new = column[probes], np.concatenate(parts)
            if leaf.path not in skipped and (wrong := np.argwhere(~_close(old, new))).size:
                where = tuple(wrong[0])
                raise checkpoint.refusal(
                    f"was written by another function: at {self._grid.describe(probes[where[0]])} "
                    f"it holds {old[where]} for {label(leaf.path)}, but function gives "
                    f"{new[where]}"
                )


def _close(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    if not jnp.issubdtype(old.dtype, jnp.inexact):
        return old == new
    # Half the digits, because other hardware or another release rounds differently.
    tolerance = float(jnp.finfo(old.dtype).eps) ** 0.5
    scale = float(np.abs(old[np.isfinite(old)]).max(initial=0))
    return np.isclose(new, old, rtol=0, atol=tolerance * scale, equal_nan=True)
