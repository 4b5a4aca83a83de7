"""The density matrix of a chain of 10 spins: a million coordinates."""

import jax

from benchmarks.spins import magnetisation
from benchmarks.timing import check, measure, report


def run():
    ours = jax.jit(lambda field: magnetisation(10, field))
    timing = measure(lambda: ours(1.0), seconds=0)
    # Until the far end is felt, the first spin moves as in a shorter chain.
    check("large_chain", timing.result[:6], magnetisation(8, 1.0)[:6], 1e-8)
    report("large_chain", timing)
