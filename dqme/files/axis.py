"""The axis that a file leaves out, from the start and the step among its settings."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

# The name of a step, and that of its start. A histogram starts at zero.
_STARTS = {
    "increment": "start",  # Rigol
    "tinc": "t0",
    "deltax": "x0",  # LabVIEW
    "xinc": "xorg",  # Keysight
    "xincrement": "xorigin",
    "xincr": "xzero",  # Tektronix
    "tinterval": "tstart",  # PicoScope
    "hresolution": "hoffset",  # Yokogawa
    "ns/bin": None,  # PicoQuant
    "ns/channel": None,
    "ps/bin": None,
    "dt": "t0",
    "dx": "x0",
    "step": "start",
}
_SETTING = re.compile(
    r'[#%!/\s"]*(?P<path>(?:[^=]*/)??)(?P<key>[np]s/\w+|[a-z][a-z_ ]*?0?)'
    r'\s*(?:[(\[](?P<before>\w+)[)\]])?"?[:=,;\s]+'
    r"(?P<values>[-+.\d][-+.,;\deE\s]*)(?P<after>[a-zµμ]*)",
    re.I,
)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_LONGEST_SETTING = 300


def find_axes(
    comments: Sequence[str], separator: str, columns: Sequence[np.ndarray], units: Sequence[str]
) -> list[np.ndarray] | None:
    """Return the axis of each column, if the settings fix it."""
    settings, unit = _numeric_settings(comments, separator)
    for step, start in _STARTS.items():
        starts = _for_each(settings.get(start, []) if start else [0.0], len(columns))
        steps = _for_each(settings.get(step, []), len(columns))
        # Rigol writes "t0 = -5e-3s, tInc = 1e-6".
        alike = start is None or len({unit.get(name) or "s" for name in (start, step)}) == 1
        if starts and steps and alike:
            # Rigol numbers its samples, and not always from zero.
            numbered = units[0].casefold() == "sequence" and columns[0].dtype == float
            samples = columns[0] if numbered else np.arange(len(columns[0]))
            pairs = list(zip(starts, steps, strict=True))
            axes = {pair: pair[0] + pair[1] * samples for pair in set(pairs)}
            return [axes[pair] for pair in pairs]
    return None


def _numeric_settings(
    comments: Sequence[str], separator: str
) -> tuple[dict[str, list[float]], dict[str, str]]:
    """Return the values and the unit of each setting that is numbers."""
    settings: dict[str, list[float]] = defaultdict(list)
    units: dict[str, str] = {}
    seen, unclear = set(), set()
    short = (comment for comment in comments if len(comment) < _LONGEST_SETTING)
    for match in filter(None, map(_SETTING.fullmatch, short)):
        key = re.sub("[ _]", "", match["key"]).lower()
        unit = match["before"] or match["after"]
        words = re.findall(r"[^,;\s]+" if separator == "," else r"[^;\s]+", match["values"])
        # A setting that is stated again belongs to a segment, which starts an axis of its own.
        again = (match["path"], key) in seen
        seen.add((match["path"], key))
        if again or units.setdefault(key, unit) != unit or any(map(_THOUSANDS.fullmatch, words)):
            unclear.add(key)
        try:
            settings[key] += [float(word.replace(",", ".")) for word in words]
        except ValueError:  # a date or a version
            unclear.add(key)
    return {key: values for key, values in settings.items() if key not in unclear}, units


def _for_each(values: list[float], width: int) -> list[float]:
    """Return a value for each column, or none if it is not plain which belongs to which."""
    if len(set(values)) == 1:
        return values[:1] * width
    return values if len(values) == width else []
