"""The largest dense array that a call will build."""

import math

MAX_DENSE_BYTES = 2**31


def check_dense_size(shape: tuple[int, ...], what: str, alternative: str) -> None:
    """Refuse a complex array of this shape if it is past the limit, before allocating it."""
    size = 16 * math.prod(shape)
    if size > MAX_DENSE_BYTES:
        raise ValueError(
            f"{what} would be a dense array of shape {shape} and {size / 2**30:.3g} GiB, past "
            f"the limit of {MAX_DENSE_BYTES / 2**30:.3g} GiB. {alternative}"
        )
