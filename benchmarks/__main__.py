"""Run the named workloads, or all of them, each in a process of its own."""

import argparse
import importlib
import os
import pkgutil
import platform
import subprocess
import sys

from benchmarks import workloads

NAMES = [module.name for module in pkgutil.iter_modules(workloads.__path__)]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    parser.add_argument("--here", action="store_true", help="stay in this process, to profile")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"no workload {', '.join(sorted(unknown))}; choose from {', '.join(NAMES)}")
    if arguments.here:
        for name in arguments.names:
            importlib.import_module(f"benchmarks.workloads.{name}").run()
        return 0
    print(f"{platform.machine()}, {os.cpu_count()} cores, double precision, warm, best of several")
    print("Each side runs with 1 BLAS thread and with all, and keeps its better time.", flush=True)
    commands = ([sys.executable, "-m", "benchmarks", "--here", n] for n in arguments.names or NAMES)
    return max(subprocess.run(command, check=False).returncode for command in commands)


sys.exit(main())
