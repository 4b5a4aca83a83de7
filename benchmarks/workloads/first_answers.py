"""The time from starting Python to a printed answer, over that of the same script for QuTiP."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time

from benchmarks.first_scripts import SCRIPTS
from benchmarks.timing import check, duration

REPEATS = 3
# QuTiP runs at its default tolerances.
AGREEMENT = 1e-3
PRINT = "\nprint(np.ravel(answer).real.tolist())"


def run(*names):
    if unknown := set(names) - set(SCRIPTS):
        sys.exit(f"no script {', '.join(sorted(unknown))}; choose from {', '.join(SCRIPTS)}")
    with tempfile.TemporaryDirectory() as folder:
        # Both sides keep Python's bytecode, whatever this shell says. Neither keeps JAX's programs.
        unset = {"PYTHONDONTWRITEBYTECODE", "JAX_COMPILATION_CACHE_DIR"}
        env = {name: value for name, value in os.environ.items() if name not in unset}
        (ours, _), (base, _) = best_of(["import dqme", "import equinox"], env)
        show("import", ours / base, 1.3, f"dqme {duration(ours)}; Equinox {duration(base)}")
        ratios = [compare(name, folder, env) for name in names or SCRIPTS]
    if not names:
        cold, kept = map(statistics.geometric_mean, zip(*ratios, strict=True))
        show("first answers", cold, 1.8, f"the geometric mean; {kept:.2f} with keep_compiled()")


def compare(name, folder, env):
    """Print one script's figures. Return its ratios without and with stored programs."""
    ours, theirs = (script + PRINT for script in SCRIPTS[name])
    keeping = f"import dqme\ndqme.keep_compiled({folder!r})\n{ours}"
    (cold, answer), (kept, _), (peer, reference) = best_of([ours, keeping, theirs], env)
    error = check(name, json.loads(answer), json.loads(reference), AGREEMENT)
    details = f"dqme {duration(cold)}, {duration(kept)} with keep_compiled()"
    show(name, cold / peer, 2.5, f"{details}; QuTiP {duration(peer)}; agree to {error:.0e}")
    return cold / peer, kept / peer


def best_of(scripts, env):
    """Run the scripts in turn, several times. Return each one's least time, and its output."""

    def once(script):
        start = time.perf_counter()
        output = subprocess.check_output([sys.executable, "-W", "ignore", "-c", script], env=env)
        return time.perf_counter() - start, output

    rounds = [list(map(once, scripts)) for _ in range(REPEATS)]
    return map(min, zip(*rounds, strict=True))


def show(name, ratio, most, details):
    verdict = "" if ratio <= most else "ABOVE "
    print(f"{name:<22} {ratio:>7.2f} times as long {verdict}(goal {most})  {details}", flush=True)
