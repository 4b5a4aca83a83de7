"""The largest dense array that a call will build."""

import math

MAX_BYTES = 2**31


def fits(shape: tuple[int, ...], max_bytes: float) -> bool:
    """Return whether a complex array of this shape is within the limit."""
    if isinstance(max_bytes, str) or not max_bytes > 0:
        raise ValueError(f"max_bytes is {max_bytes!r}, but must be a positive number.")
    return 16 * math.prod(shape) <= max_bytes


def check_dense_size(
    shape: tuple[int, ...], what: str, alternative: str, max_bytes: float | None = None
) -> None:
    """Refuse a complex array of this shape if it is past the limit, before allocating it.

    `max_bytes` is the user's argument, in a call that has one.
    """
    size, limit = 16 * math.prod(shape), MAX_BYTES if max_bytes is None else max_bytes
    if not fits(shape, limit):
        raise ValueError(
            f"{what} would be a dense array of shape {shape} and {size / 2**30:.3g} GiB, past "
            f"the limit of {limit / 2**30:.3g} GiB. {alternative}"
            + ("" if max_bytes is None else " If the memory is there, raise max_bytes.")
        )
