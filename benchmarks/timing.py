"""Timing, comparison and reporting, shared by the workloads."""

import os
import resource
import sys
import time
from typing import Any, NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.operations import count_operations


class Timing(NamedTuple):
    result: Any
    first: float
    best: float


def _once(call):
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def measure(call, seconds=1.0):
    """Time a first call, and then warm calls for about `seconds` at each thread count."""
    result, first = _once(call)
    best = np.inf
    for threads in {1, os.cpu_count()}:
        with threadpool_limits(threads):
            deadline = time.perf_counter() + seconds
            while True:
                best = min(best, _once(call)[1])
                if time.perf_counter() > deadline:
                    break
    return Timing(result, first, best)


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def check(name, ours, theirs, tolerance):
    """Stop unless two answers agree, relative to the largest entry. Return the difference."""
    ours, theirs = (
        np.concatenate([np.ravel(x) for x in jax.tree.leaves(a)]) for a in (ours, theirs)
    )
    error = np.abs(ours - theirs).max() / np.abs(theirs).max()
    if not error <= tolerance:
        sys.exit(f"{name}: the answers differ by {error:.2g}, more than {tolerance:g}")
    return error


def compare(name, ours, peer_name, peer, *, tolerance, needed, answer=lambda result: result):
    """Check `answer(ours.result)` against the peer's result, and print the ratio of the times."""
    error = check(name, answer(ours.result), peer.result, tolerance)
    ratio = peer.best / ours.best
    print(
        f"{name:<22} {ratio:7.1f}x {'' if ratio >= needed else 'BELOW '}(goal {needed}x)  "
        f"dqme {duration(ours.best)}, first call {duration(ours.first)}; "
        f"{peer_name} {duration(peer.best)}; agree to {error:.0e}",
        flush=True,
    )


def gradient_cost(value, gradient):
    """Print what a gradient costs beside the value alone."""
    times = f"{duration(gradient.best)}, first call {duration(gradient.first)}"
    note(f"gradient: {gradient.best / value.best:.1f}x the value ({times})")


def arithmetic(call, timing):
    """Print the rate of arithmetic, as a share of this machine's rate for a matrix product."""
    matrix, square = jax.numpy.ones((2000, 2000)), jax.jit(lambda a: a @ a)
    peak = 2 * len(matrix) ** 3 / measure(lambda: square(matrix), seconds=0.3).best
    rate = count_operations(call) / timing.best
    note(f"{rate / 1e9:.3g} GFLOP/s: {rate / peak:.1%} of a matrix product's {peak / 1e9:.0f}")


def growth(what, small, large):
    """Print how the time grows at ten times the size."""
    note(f"10x the {what}: {large.best / small.best:.1f}x the time, {peak_memory()}")


def peak_memory():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"process peak {peak / (1e9 if sys.platform == 'darwin' else 1e6):.2f} GB"


def note(text):
    print(f"{'':<22} {text}", flush=True)


def report(name, timing, remark=""):
    """Print the time and memory of a workload that has no peer."""
    times = f"{duration(timing.best)}, first call {duration(timing.first)}"
    print(f"{name:<22} {times}; {peak_memory()}{remark}", flush=True)
