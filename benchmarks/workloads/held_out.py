"""Ten jobs on which nothing was tuned, timed as the everyday ones are."""

from benchmarks.jobs.held_out import JOBS
from benchmarks.jobs.runner import run_jobs


def run(*names):
    run_jobs("held_out", JOBS, names, needed=0.5, needed_mean=2)
