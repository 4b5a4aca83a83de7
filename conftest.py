"""Set-up shared by the tests, the docstring examples and the manual's code blocks."""

import gc
import os
from importlib.metadata import version

# Each worker has one core, where a second BLAS thread only gets in the way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The suite's time is compilation, and this makes it several times as fast. XLA aborts on a flag
# that it does not know, hence the version. Set XLA_FLAGS= to test fully optimised code.
if version("jaxlib").startswith("0.10."):
    quick = [
        "--xla_backend_optimization_level=0",
        "--xla_cpu_opt_preset=CPU_OPT_PRESET_FAST_COMPILE",
        "--xla_cpu_use_fusion_emitters=false",
        "--xla_cpu_parallel_codegen_split_count=1",
        "--xla_cpu_enable_concurrency_optimized_scheduler=false",
    ]
    os.environ.setdefault("XLA_FLAGS", " ".join(quick))
# Tracing makes millions of long-lived objects, and a source location for each operation.
gc.set_threshold(100_000, 50, 100)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("JAX_INCLUDE_FULL_TRACEBACKS_IN_LOCATIONS", "0")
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
    gc.collect()
