"""The FMO complex at 300 K by hierarchical equations: 1716 matrices, to 1 ps."""

import functools
import time

import jax
import numpy as np
import qutip
from qutip.solver.heom import HEOMSolver

import dqme
from benchmarks.timing import Timing, compare, gradient_cost, measure, note, peak_memory
from dqme import units

PER_CM, KELVIN = units.per_cm * units.ps, units.kelvin * units.ps
HOPPING = np.zeros((7, 7))
HOPPING[0, [1, 6]] = -106, -8
HOPPING[1, [2, 5]] = 28, 13
HOPPING[2, [3, 6]] = -62, 17
HOPPING[3, [4, 5, 6]] = -70, -19, -57
HOPPING[4, [5, 6]] = 40, -2
HOPPING[5, 6] = 32
H = (np.diag([280, 420, 0, 175, 320, 360, 260]) + HOPPING + HOPPING.T) * PER_CM
SITES = np.array([np.diag(site) for site in np.eye(7)])
REORGANIZATION, CUTOFF, TEMPERATURE = 35 * PER_CM, 1 / 0.166, 300 * KELVIN
TIMES = np.linspace(0, 1, 101)  # ps
DEPTH, DEEPER = 6, 10
# Each at about the loosest tolerance that agrees to 1e-6.
QUTIP_METHODS = {"adams": 1e-5, "vern7": 1e-3, "tsit5": 1e-4}


def fmo(reorganization, depth):
    bath = dqme.baths.DrudeLorentz(reorganization, CUTOFF, TEMPERATURE)
    return dqme.HEOM(H, SITES, bath, depth=depth, terms=0)


def solve(reorganization, depth=DEPTH):
    return dqme.evolve(fmo(reorganization, depth), np.eye(7)[0], TIMES, SITES)


def populations(result):
    return result.expects.real


def with_qutip(method, tolerance):
    """Time one run, without the construction of the solver."""
    environment = qutip.DrudeLorentzEnvironment(TEMPERATURE, REORGANIZATION, CUTOFF)
    bath, white = environment.approximate("pade", Nk=0, compute_delta=True)
    sites = [qutip.Qobj(site).to("csr") for site in SITES]
    system = qutip.liouvillian(qutip.Qobj(H).to("csr"))
    system += sum(qutip.system_terminator(site, white) for site in sites)
    options = {"method": method, "rtol": tolerance, "atol": tolerance / 100, "progress_bar": False}
    solver = HEOMSolver(system, [(bath, site) for site in sites], DEPTH, options=options)
    start = time.perf_counter()
    result = np.real(solver.run(sites[0], TIMES, e_ops=sites).expect)
    seconds = time.perf_counter() - start
    return Timing(result, seconds, seconds)


def run():
    plain = measure(functools.partial(solve, REORGANIZATION))
    memory = peak_memory()
    ours = measure(functools.partial(jax.jit(solve), REORGANIZATION))
    peers = {method: with_qutip(method, tolerance) for method, tolerance in QUTIP_METHODS.items()}
    quickest = min(peers, key=lambda method: peers[method].best)
    name, peer = f"QuTiP {quickest}", peers[quickest]
    compare("hierarchy", ours, name, peer, tolerance=1e-6, needed=4, answer=populations)
    note(f"without jit, and with its construction: {peer.best / plain.best:.1f}x ({plain})")
    slope = jax.jit(jax.value_and_grad(lambda strength: populations(solve(strength))[2].sum()))
    gradient_cost(ours, measure(lambda: slope(REORGANIZATION), seconds=0))
    deeper = measure(functools.partial(solve, REORGANIZATION, DEEPER), seconds=0)
    ratio = fmo(1, DEEPER).space.count / fmo(1, DEPTH).space.count
    slower, steps = deeper.best / plain.best, deeper.result.steps / plain.result.steps
    note(f"{ratio:.1f}x the matrices: {slower:.1f}x the time, in {steps:.1f}x the steps")
    note(f"memory: {memory} at first, and then {peak_memory()}")
