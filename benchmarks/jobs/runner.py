"""Time a set of jobs beside their quickest peers."""

import statistics
import sys

import jax

from benchmarks.jobs.kinds import Gradient
from benchmarks.jobs.peers import timed_peers
from benchmarks.timing import difference, duration, gradient_cost, measure, note, print_ratio

ACCURACY = 1e-8
SECONDS = 0.5
SLOW = 2.0  # seconds, beyond which one warm call is enough


def run_jobs(title, jobs, names, *, needed, needed_mean):
    """Run the named jobs, or all of them. Fail at the end if dqme's answer to any was wrong."""
    if unknown := set(names) - set(jobs):
        sys.exit(f"{title} has no job {', '.join(sorted(unknown))}; choose from {', '.join(jobs)}")
    results = {name: _run_job(name, jobs[name], needed) for name in names or jobs}
    if not names:
        mean = statistics.geometric_mean(ratio for ratio, _ in results.values())
        print_ratio(title, mean, needed_mean, f"the geometric mean of {len(jobs)} jobs")
    if wrong := [name for name, (_, error) in results.items() if not error <= ACCURACY]:
        sys.exit(f"{title}: the error is more than {ACCURACY:g} in {', '.join(wrong)}")


def _run_job(name, job, needed):
    """Print the figures of one job, and return its ratio and its error."""
    jax.clear_caches()  # so that a first call does not depend on the jobs before it
    ours, reference = measure(job.with_dqme(), SECONDS, SLOW), job.reference()
    timed, dropped = timed_peers(job, reference)
    peers = sorted(timed.items(), key=lambda peer: peer[1])
    if not peers:
        sys.exit(f"{name}: no peer agrees with the reference")
    ratio, error = peers[0][1] / ours.best, difference(ours.result, reference)
    quickest, *others = (f"{peer} {duration(seconds)}" for peer, seconds in peers)
    print_ratio(name, ratio, needed, f"dqme {ours}; {quickest}; error {error:.0e}")
    if others:
        note(f"slower peers: {'; '.join(others)}")
    if dropped:
        note(f"wrong, or clearly slower before they are right: {'; '.join(dropped)}")
    if isinstance(job, Gradient):
        gradient_cost(measure(job.value_with_dqme(), SECONDS, SLOW), ours)
    return ratio, error
