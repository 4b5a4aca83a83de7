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

    def __str__(self):
        return f"{duration(self.best)}, first call {duration(self.first)}"


def once(call):
    """Return the result of a call and the seconds that it took."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def measure(call, seconds=1.0, cutoff=np.inf):
    """Time a first call, and then warm calls for about `seconds` at each thread count.

    If no call on one thread is quicker than `cutoff`, more threads are not tried.
    """
    result, first = once(call)
    best = np.inf
    for threads in sorted({1, os.cpu_count()}):
        with threadpool_limits(threads):
            deadline = time.perf_counter() + seconds
            while True:
                best = min(best, once(call)[1])
                if time.perf_counter() > deadline:
                    break
        if best > cutoff:
            break
    return Timing(result, first, best)


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def difference(ours, theirs):
    """Return the largest difference of two answers, relative to the largest entry of the second."""
    ours, theirs = (
        np.concatenate([np.ravel(x) for x in jax.tree.leaves(a)]) for a in (ours, theirs)
    )
    return np.abs(ours - theirs).max() / np.abs(theirs).max()


def check(name, ours, theirs, tolerance):
    """Stop unless two answers agree. Return their difference."""
    error = difference(ours, theirs)
    if not error <= tolerance:
        sys.exit(f"{name}: the answers differ by {error:.2g}, more than {tolerance:g}")
    return error


def compare(name, ours, peer_name, peer, *, tolerance, needed, answer=lambda result: result):
    """Check `answer(ours.result)` against the peer's result, and print the ratio of the times."""
    error = check(name, answer(ours.result), peer.result, tolerance)
    details = f"dqme {ours}; {peer_name} {duration(peer.best)}; agree to {error:.0e}"
    print_ratio(name, peer.best / ours.best, needed, details)


def print_ratio(name, ratio, needed, details):
    figure = f"{ratio:.1f}" if ratio >= 1 else f"{ratio:.2g}"
    verdict = "" if ratio >= needed else "BELOW "
    print(f"{name:<22} {figure:>7}x {verdict}(goal {needed}x)  {details}", flush=True)


def gradient_cost(value, gradient):
    """Print what a gradient costs beside the value alone."""
    note(f"gradient: {gradient.best / value.best:.1f}x the value ({gradient})")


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
    print(f"{name:<22} {timing}; {peak_memory()}{remark}", flush=True)
