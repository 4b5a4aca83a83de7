"""100 trajectories of a chain of 14 spins, whose density matrix would take 4 GiB."""

import sys
import time

import jax
import numpy as np

import dqme
from benchmarks.spins import TIMES, ising_chain, magnetisation
from benchmarks.timing import duration, peak_memory


def run():
    generator, up, z = ising_chain(14, 1.0)
    # One call, since it takes minutes, of which compiling is a small part.
    start = time.perf_counter()
    result = dqme.trajectories(generator, up, TIMES, [z], count=100, key=jax.random.key(0))
    figures = f"{duration(time.perf_counter() - start)} with compilation; {peak_memory()}"
    # Until the far end is felt, the first spin moves as in a shorter chain.
    deviation = np.abs(result.expects[0, :21] - magnetisation(8, 1.0)[:21]).max()
    if not deviation <= 4 * result.errors[0, :21].max():
        sys.exit("large_jumps: the mean is more than four standard errors from the master equation")
    print(f"{'large_jumps':<22} {figures}", flush=True)
