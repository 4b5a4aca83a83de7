"""One workload to a module, each with a function `run`."""
