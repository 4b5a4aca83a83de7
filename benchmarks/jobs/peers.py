"""The peers' calls for a job, and the search for the quickest that is right.

A peer's operators are converted before the clock starts, and dynamiqs is compiled before it too.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import dynamiqs as dq
import jax
import jax.numpy as jnp
import numpy as np
import qutip

from benchmarks.jobs import kinds
from benchmarks.jobs.model import Sliced
from benchmarks.timing import difference, measure, once

ACCURACY = 1e-6
TOLERANCES = np.logspace(-2, -13, 12)  # where stability sets the step, even the first is right
QUTIP_METHODS = ("vern7", "adams")
MOST_STEPS = 10**6
SECONDS = 0.3

# A setting is dropped when it is this many times slower than the best, which is more than a
# second thread gains. Calls shorter than the floor are cheap to repeat, and easily disturbed.
CLEARLY_SLOWER, FLOOR = 3, 0.1

dq.set_precision("double")


class Setting(NamedTuple):
    """A peer's call. That of an `adaptive` one takes a tolerance, both relative and absolute."""

    name: str
    call: Callable
    adaptive: bool = True
    checked: bool = True
    allowance: float = 1


def timed_peers(job, reference):
    """Return the seconds that each setting takes, and the names of those wrong or clearly slow."""
    seconds, dropped = {}, []
    for name, call, adaptive, checked, allowance in _settings(job):
        cutoff = max(CLEARLY_SLOWER * min(seconds.values(), default=np.inf), FLOOR)
        if adaptive:
            if (tolerance := _loosest_tolerance(call, reference, cutoff)) is None:
                dropped.append(name)
                continue
            name, call = f"{name} at {tolerance:.0e}", functools.partial(call, tolerance)
        timing = measure(call, SECONDS, cutoff)
        if not checked or difference(timing.result, reference) <= ACCURACY:
            seconds[name] = allowance * timing.best
        else:
            dropped.append(name)
    return seconds, dropped


def _loosest_tolerance(call, reference, cutoff):
    """Return it to half a decade, or None if the call grows too slow before it is right."""

    def attempt(tolerance):
        try:
            result, seconds = once(lambda: call(tolerance))
        except qutip.solver.IntegratorException:  # a loose tolerance can make it unstable
            return False, 0
        return difference(result, reference) <= ACCURACY, seconds

    for tolerance in TOLERANCES:
        right, seconds = attempt(tolerance)
        if right:
            looser = math.sqrt(10) * tolerance
            return looser if attempt(looser)[0] else tolerance
        # The first call compiles, and a slow one is repeated in case it was disturbed.
        if seconds > cutoff and attempt(tolerance)[1] > cutoff:
            break
    return None


def _settings(job):
    match job:
        case kinds.Curve(model):
            for method in QUTIP_METHODS:
                yield Setting(f"QuTiP {method}", _qutip_curve(model, method))
            yield Setting("dynamiqs Tsit5", jax.jit(_dynamiqs_curve(model)))
        case kinds.Gradient(model):
            yield Setting(
                "dynamiqs forward", _dynamiqs_slope(model, jax.jacfwd, dq.gradient.Forward())
            )
            yield Setting("dynamiqs reverse", _dynamiqs_slope(model, jax.grad, None))
        case kinds.SteadyState(model):
            yield Setting("QuTiP LU", _qutip_steady_state(model, use_rcm=False), adaptive=False)
            yield Setting("QuTiP LU, RCM", _qutip_steady_state(model, use_rcm=True), adaptive=False)
        case kinds.FloquetMarkov():
            # Only time counts: fmmesolve stays a tenth off the reference at any tolerance.
            for method in QUTIP_METHODS:
                call = _qutip_floquet_markov(job, method)
                yield Setting(f"QuTiP fmmesolve {method}", call, adaptive=False, checked=False)
        case kinds.ClosedCorrelation():
            call = functools.partial(_numpy_correlation, job.model, job.earlier)
            yield Setting("twice NumPy eigh", call, adaptive=False, allowance=2)


def _csr(operator):
    return qutip.Qobj(operator).to("csr")


def _qutip_hamiltonian(model):
    def coefficient(signal):
        if not isinstance(signal, Sliced):
            formula = signal.formula
            return qutip.coefficient(lambda t: formula(t, math))
        # QuTiP holds the first and last values for ever, so each end gets a zero.
        edges = np.r_[signal.edges[0] - 1.0, signal.edges]
        return qutip.coefficient(np.r_[0.0, signal.values, 0.0], tlist=edges, order=0)

    drives = ([_csr(operator), coefficient(signal)] for signal, operator in model.drives)
    return qutip.QobjEvo([_csr(model.hamiltonian), *drives])


def _qutip_curve(model, method):
    H, jumps = _qutip_hamiltonian(model), [_csr(jump) for jump in model.jumps]
    state, observables = qutip.Qobj(model.state), [_csr(model.observable)]

    def call(tolerance):
        options = {"method": method, "rtol": tolerance, "atol": tolerance, "nsteps": MOST_STEPS}
        # Given a ket and no jumps, mesolve solves Schrödinger's equation.
        result = qutip.mesolve(H, state, model.times, jumps, e_ops=observables, options=options)
        return result.expect[0]

    return call


def _qutip_steady_state(model, use_rcm):
    H, jumps = _csr(model.hamiltonian), [_csr(jump) for jump in model.jumps]
    return lambda: qutip.steadystate(H, jumps, use_rcm=use_rcm).full()


def _qutip_floquet_markov(job, method):
    model, options = job.model, {"method": method, "progress_bar": False}
    H, state = _qutip_hamiltonian(model), qutip.Qobj(model.state)
    couplings, observables = [_csr(job.coupling)], [_csr(model.observable)]
    spectra = [lambda w: job.spectrum(w) / (2 * np.pi)]  # QuTiP's rates carry a 2π
    return lambda: qutip.fmmesolve(
        H, state, model.times, couplings, spectra, job.period, e_ops=observables, options=options
    ).expect[0]


def _dynamiqs_curve(model, gradient=None):
    """Return the curve as a function of the tolerance and of the factor of a `Gradient`."""

    def diagonals(operator):
        return dq.asqarray(operator + 0j, layout=dq.dia)

    def drive(signal, operator):
        if isinstance(signal, Sliced):
            return dq.pwc(np.asarray(signal.edges, float), np.asarray(signal.values), operator)
        return dq.modulated(lambda t: signal.formula(t, jnp), operator)

    static, observable = diagonals(model.hamiltonian), diagonals(model.observable)
    drives = [(signal, diagonals(operator)) for signal, operator in model.drives]
    jumps = [diagonals(jump) for jump in model.jumps]
    state = model.state.reshape(len(model.state), -1) + 0j

    def curve(tolerance, factor=1.0):
        terms = (drive(signal, factor * operator) for signal, operator in drives)
        H = sum(terms, dq.constant(static)) if drives else factor * static
        solve, equation = (dq.sesolve, [H]) if model.stays_a_ket else (dq.mesolve, [H, jumps])
        result = solve(
            *equation,
            state,
            model.times,
            exp_ops=[observable],
            method=dq.method.Tsit5(rtol=tolerance, atol=tolerance, max_steps=MOST_STEPS),
            gradient=gradient,
            save_states=False,
            progress_meter=False,
        )
        return result.expects[0].real

    return curve


def _dynamiqs_slope(model, differentiate, gradient):
    curve = _dynamiqs_curve(model, gradient)
    slope = jax.jit(differentiate(lambda factor, tolerance: curve(tolerance, factor).var()))
    return functools.partial(slope, 1.0)


def _numpy_correlation(model, earlier):
    energies, vectors = np.linalg.eigh(model.hamiltonian)
    inverse, phases = vectors.conj().T, np.exp(-1j * np.outer(model.times, energies))
    left, right = phases * (inverse @ model.state), phases * (inverse @ (earlier @ model.state))
    return np.vecdot(left, right @ (inverse @ model.observable @ vectors).T)
