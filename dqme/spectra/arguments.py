"""The generators and operators that correlations and spectra take."""

from typing import Any

import numpy as np
from jaxtyping import Array

from dqme.generators.base import Generator
from dqme.operators.convert import stack


def check_quantum(generator: Generator) -> Generator:
    """Return the generator, if the quantum regression theorem holds for it."""
    if not generator.is_linear or not generator.space.holds_operators:
        raise ValueError(
            "generator must be a linear equation for density matrices. Write rate equations as "
            "Lindblad(None, jumps, rates), with dqme.transition() for the jumps."
        )
    return generator


def as_emitters(value: Any, generator: Generator, name: str = "operator") -> Array:
    """Return one operator, or a list of them, as a stack."""
    space = generator.space
    first = value[0] if isinstance(value, list | tuple) and value else value
    is_list = len(getattr(first, "shape", ())) == (3 if first is value else 2)
    if is_list or (first is not value and np.ndim(first) == 2):
        return stack([space.as_observable(op, f"{name}[{i}]") for i, op in enumerate(value)])
    return stack([space.as_observable(value, name)])
