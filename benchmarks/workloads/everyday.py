"""Twelve everyday jobs, each a plain call on dense arrays, beside its quickest peer."""

from benchmarks.jobs.everyday import JOBS
from benchmarks.jobs.runner import run_jobs


def run(*names):
    run_jobs("everyday", JOBS, names, needed=1, needed_mean=3)
