"""Imports that wait until they are needed. A short script spends half its time on imports."""

import ast
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable
from typing import Any


def import_on_use(package: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Return `__getattr__` and `__dir__` for the imports under a package's `if TYPE_CHECKING`."""
    module = sys.modules[package]
    homes = {
        alias.name: node.module
        for node in ast.walk(ast.parse(inspect.getsource(module)))
        if isinstance(node, ast.ImportFrom) and node.module and node.module != package
        for alias in node.names
    }

    def load(name: str) -> Any:
        if name in homes:
            setattr(module, name, value := getattr(importlib.import_module(homes[name]), name))
            return value
        if name.isidentifier() and importlib.util.find_spec(f"{package}.{name}"):
            return importlib.import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}", name=name, obj=module)

    return load, lambda: sorted({*vars(module), *module.__all__})


def is_scipy_sparse(value: Any) -> bool:
    """Return whether it is one of SciPy's sparse matrices, without loading those."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)
