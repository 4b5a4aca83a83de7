"""Results as plain Python and as JSON."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np


def plain(value: Any) -> Any:
    """Return dicts, lists and Python numbers. A complex array becomes its two parts."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if not hasattr(value, "dtype"):
        return value
    array = np.asarray(value)
    return (
        plain({"real": array.real, "imag": array.imag})
        if np.iscomplexobj(array)
        else array.tolist()
    )


def as_json(value: Any) -> str:
    """Return a `plain` value as strict JSON, which has only null for NaN and infinity."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {str(key): finite(item) for key, item in value.items()}
        if isinstance(value, list):
            return [finite(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(finite(value), indent=2, allow_nan=False)
