"""The devices that share a batch, and what their processes tell each other."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

_MESSAGE_BYTES = 2**24


class Devices:
    """The user's `devices`. With None, JAX places arrays as it usually does.

    Attributes:
        split: The sharding of a batch along its points.
        whole: The sharding of an array that every device needs.
        distributed: Whether other processes take part.
        leads: Whether this is the process that handles files and shows progress.
    """

    def __init__(self, devices: Any):
        self.count, self.distributed = 1, False
        self.split: NamedSharding | None = None
        self.whole: NamedSharding | None = None
        if devices is not None:
            mesh = Mesh(np.array(_as_devices(devices)), ("points",))
            self.count = mesh.size
            self.split = NamedSharding(mesh, PartitionSpec("points"))
            self.whole = NamedSharding(mesh, PartitionSpec())
            self.distributed = not self.split.is_fully_addressable
        self.leads = not self.distributed or jax.process_index() == 0

    def place(self, array: Any, sharding: NamedSharding | None) -> Array:
        """Put an array that every process holds on the devices, without communication."""
        if not self.distributed or sharding is None:
            return jax.device_put(array, sharding)
        return jax.make_array_from_callback(np.shape(array), sharding, lambda part: array[part])

    def check_agreement(self, plan: str) -> None:
        """Raise in every process unless all have one plan, as they would otherwise hang."""
        if not self.distributed:
            return
        digest = np.frombuffer(hashlib.sha256(plan.encode()).digest(), np.uint8)
        digests = multihost_utils.process_allgather(digest)
        if (others := np.flatnonzero((digests != digests[0]).any(axis=1))).size:
            raise ValueError(
                f"Processes 0 and {others[0]} were given different sweeps. Each must pass the "
                "same function, grid, batch_size and checkpoint."
            )

    def broadcast(self, array: np.ndarray) -> None:
        """Overwrite a contiguous array with the leader's, bit for bit."""
        if self.distributed:
            data = array.reshape(-1).view(np.uint8)
            for start in range(0, len(data), _MESSAGE_BYTES):
                part = data[start : start + _MESSAGE_BYTES]
                part[:] = multihost_utils.broadcast_one_to_all(part)

    @contextlib.contextmanager
    def shared_errors(self) -> Iterator[None]:
        """Raise in every process what the leader met in its files, so that none waits for it."""
        message = np.zeros(2048, np.uint8)
        try:
            yield
        except (ValueError, OSError) as error:
            text = (b"V" if isinstance(error, ValueError) else b"O") + str(error).encode()
            message[: len(text)] = list(text[: len(message)])
            self.broadcast(message)
            raise
        self.broadcast(message)
        if text := message.tobytes().rstrip(b"\0"):
            raise (ValueError if text[:1] == b"V" else OSError)(text[1:].decode(errors="ignore"))


def on_each_device(work: Callable, split: NamedSharding | None, axis: int = 0) -> Callable:
    """Let each device do `work(shared, points)` for its own points: the `axis` of each result.

    Left to split the work itself, the compiler makes the devices agree at every step of a solver.
    """
    if split is None:
        return work
    inputs, results = (PartitionSpec(), split.spec), PartitionSpec(*[None] * axis, *split.spec)
    return jax.shard_map(work, mesh=split.mesh, in_specs=inputs, out_specs=results, check_vma=False)


def _as_devices(devices: Any) -> list[Any]:
    listed = list(np.ravel(np.array(devices, object)))
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise ValueError(
            f"devices is {devices!r}, but must be a list of JAX devices, such as jax.devices()."
        )
    if len(set(listed)) < len(listed):
        raise ValueError(f"devices is {devices!r}, but must name each device once.")
    processes = {device.process_index for device in listed}
    if processes != {jax.process_index()} and len(processes) < jax.process_count():
        raise ValueError(
            f"devices belong to the processes {sorted(processes)}, but must belong to all of them "
            "or to this one alone. Pass jax.devices() or jax.local_devices()."
        )
    return listed
