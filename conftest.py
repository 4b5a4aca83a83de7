"""Set-up shared by the tests, the docstring examples and the manual's code blocks."""

import os
from importlib.metadata import version

# Each worker has one core, where a second BLAS thread only gets in the way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The suite's time is compilation, and this makes it four times as fast. XLA aborts on a flag
# that it does not know, hence the version. Set XLA_FLAGS= to test fully optimised code.
if version("jaxlib").startswith("0.10."):
    quick = "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", quick)
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dqme


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(dqme=dqme, jax=jax, jnp=jnp, np=np)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
