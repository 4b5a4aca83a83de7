"""Six short scripts, each as a user of dqme and of QuTiP would write it.

Five are on a cavity of 8 levels and a qubit, and the sixth is the fit in the README.
"""

WITH_DQME = """
import numpy as np
import dqme

a = dqme.tensor(dqme.destroy(8), dqme.identity(2))
s = dqme.tensor(dqme.identity(8), dqme.sigmam())
ad, sd = dqme.dagger(a), dqme.dagger(s)
H = 0.1 * ad @ a + ad @ s + sd @ a + 0.25 * (a + ad)
jumps = [0.3**0.5 * a, 0.1**0.5 * s]
start = dqme.tensor(dqme.basis(8, 0), dqme.basis(2, 0))
times = np.linspace(0, 20, 101)
"""
WITH_QUTIP = """
import numpy as np
import qutip

a = qutip.tensor(qutip.destroy(8), qutip.qeye(2))
s = qutip.tensor(qutip.qeye(8), qutip.sigmam())
ad, sd = a.dag(), s.dag()
H = 0.1 * ad * a + ad * s + sd * a + 0.25 * (a + ad)
jumps = [0.3**0.5 * a, 0.1**0.5 * s]
start = qutip.tensor(qutip.basis(8, 0), qutip.basis(2, 0))
times = np.linspace(0, 20, 101)
"""
FIT_WITH_DQME = """
import numpy as np
import dqme

def line(p, detunings):
    atom = dqme.Lindblad(p["rabi"] / 2 * dqme.sigmax(), [dqme.sigmam()], rates=[p["decay"]])
    return dqme.steady_state_scan(atom, dqme.sigmaz() / 2, detunings)[:, 0, 0].real

x = np.linspace(-5, 5, 60)
y = line({"rabi": 1.0, "decay": 0.8}, x) + np.random.default_rng(0).normal(0, 0.01, 60)
result = dqme.fit(line, {"rabi": 2.0, "decay": 2.0}, x, y, sigma=0.01)
answer = [result.params["rabi"], result.params["decay"], result.errors["rabi"]]
"""
FIT_WITH_QUTIP = """
import numpy as np
import qutip
import scipy.optimize

def line(detunings, rabi, decay):
    H, jumps = rabi / 2 * qutip.sigmax(), [abs(decay) ** 0.5 * qutip.sigmam()]
    fixed, slope = qutip.liouvillian(H, jumps), qutip.liouvillian(qutip.sigmaz() / 2)
    states = [qutip.steadystate(fixed + x * slope, method="svd") for x in detunings]
    return np.array([rho[0, 0].real for rho in states])

x = np.linspace(-5, 5, 60)
y = line(x, 1.0, 0.8) + np.random.default_rng(0).normal(0, 0.01, 60)
best, covariance = scipy.optimize.curve_fit(line, x, y, [2, 2], np.full(60, 0.01), True)
answer = [*abs(best), covariance[0, 0] ** 0.5]
"""

_ENDINGS = {
    "evolution": (
        "answer = dqme.evolve(dqme.Lindblad(H, jumps), start, times, [ad @ a]).expects",
        "answer = qutip.mesolve(H, start, times, jumps, e_ops=[ad * a]).expect",
    ),
    "steady-state": (
        "answer = dqme.expect(ad @ a, dqme.steady_state(dqme.Lindblad(H, jumps)))",
        "answer = qutip.expect(ad * a, qutip.steadystate(H, jumps))",
    ),
    "spectrum": (
        "answer = dqme.emission_spectrum(dqme.Lindblad(H, jumps), a, np.linspace(-4, 4, 200))",
        "answer = qutip.spectrum(H, np.linspace(-4, 4, 200), jumps, ad, a)",
    ),
    "pulse": (
        "H = H + dqme.signals.Gaussian(0.5, 10, 2) * (s + sd)\n"
        "answer = dqme.evolve(dqme.Lindblad(H, jumps), start, times, [ad @ a]).expects",
        "H = [H, [s + sd, lambda t: 0.5 * np.exp(-((t - 10) ** 2) / 8)]]\n"
        "answer = qutip.mesolve(H, start, times, jumps, e_ops=[ad * a]).expect",
    ),
    "redfield": (
        "H = H + 5 * (ad @ a + sd @ s)\n"
        "relaxing = dqme.Redfield(H, [a + ad], lambda w: 0.02 * w * (w > 0))\n"
        "answer = dqme.evolve(relaxing, start, times, [ad @ a]).expects",
        "H = H + 5 * (ad * a + sd * s)\n"
        "baths = [(a + ad, lambda w: 0.02 * w * (w > 0))]\n"
        "answer = qutip.brmesolve(H, start, times, baths, e_ops=[ad * a], sec_cutoff=-1).expect",
    ),
}
SCRIPTS = {
    name: (WITH_DQME + ours, WITH_QUTIP + theirs) for name, (ours, theirs) in _ENDINGS.items()
} | {"fit": (FIT_WITH_DQME, FIT_WITH_QUTIP)}
