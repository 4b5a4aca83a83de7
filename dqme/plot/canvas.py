"""The optional import that every plot shares."""

from types import ModuleType


def pyplot() -> ModuleType:
    """Return `matplotlib.pyplot`, or say how to install it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError('dqme.plot needs Matplotlib: pip install "dqme[plot]"') from error
    return plt
