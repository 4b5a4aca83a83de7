"""The progress bar that long loops share."""

import sys
from typing import Any


def progress_bar(progress: bool | None, total: int, unit: str) -> Any:
    """Return a tqdm bar. With `progress=None` it shows only on a terminal or in a notebook."""
    # Imported late, because in a notebook it loads the widgets.
    from tqdm.auto import tqdm

    if progress is None:
        on_terminal = sys.stderr is not None and sys.stderr.isatty()
        progress = on_terminal or "ipykernel" in sys.modules
    return tqdm(total=total, unit=unit, disable=not progress, leave=False)
