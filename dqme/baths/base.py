"""What the baths share: they add."""

import abc
from collections.abc import Callable
from typing import Any

from jaxtyping import Array, ArrayLike, Float

from dqme._checks import as_real
from dqme._closure import Closure
from dqme._printing import Printable


class Bath(Printable):
    """A spectrum S(ω). It adds to another bath, or to any function of the frequency."""

    @abc.abstractmethod
    def __call__(self, frequency: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """Return S(ω)."""

    def __add__(self, other: Callable[..., Any]) -> "Sum":
        if not callable(other):
            raise TypeError(f"A bath adds to another bath, not to {type(other).__name__}.")
        return Sum((*_spectra(self), *_spectra(other)))

    def __radd__(self, other: Any) -> "Bath":
        # The built-in sum() starts from the integer 0.
        return self if isinstance(other, int) and other == 0 else self + other


class Sum(Bath):
    """Independent baths that act through one coupling."""

    spectra: tuple[Closure, ...]

    def __call__(self, frequency: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        frequency = as_real(frequency, "frequency")
        first, *others = (spectrum(frequency) for spectrum in self.spectra)
        return sum(others, first)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.spectra))


def summands(spectrum: Closure) -> list[Any]:
    """Return the baths and the functions that were added to make a spectrum."""
    bath = spectrum.parts[0]
    return [part.parts[0] for part in bath.spectra] if isinstance(bath, Sum) else [bath]


def _spectra(value: Any) -> tuple[Closure, ...]:
    return value.spectra if isinstance(value, Sum) else (Closure(value, name="The added bath"),)
