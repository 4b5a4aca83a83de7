"""Importing this module keeps XLA's pool of CPU threads large enough not to deadlock.

In jaxlib 0.10, a batched LAPACK call holds one thread of the pool while it waits for the others.
On two cores, any two such calls at once (two solves under one `vmap`) then wait for ever.
"""

import os

_FEWEST_THREADS = 4
_cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

# A pool of one thread is safe, because nothing is then handed to it.
if 1 < _cores < _FEWEST_THREADS and "NPROC" not in os.environ:
    os.environ.setdefault("PJRT_NPROC", str(_FEWEST_THREADS))
