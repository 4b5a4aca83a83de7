"""What works in QuTiP but not here is refused with what to write, and that works."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip

import dqme
from tests.models import EXCITED, SM, SX, SZ, close

TIMES = np.linspace(0, 1, 3)
DRIVEN = qutip.QobjEvo([qutip.sigmaz(), [qutip.sigmax(), lambda t: np.cos(t)]])


@pytest.mark.parametrize(
    "call",
    [
        lambda: dqme.evolve(DRIVEN, EXCITED, TIMES),
        lambda: dqme.Lindblad(DRIVEN),
        lambda: dqme.Lindblad(SZ, [DRIVEN]),
        lambda: dqme.Lindblad(SZ, [[qutip.sigmam(), np.cos]]),
        lambda: dqme.Redfield(DRIVEN, [SX], dqme.baths.White(1)),
        lambda: dqme.Superoperator(qutip.liouvillian(DRIVEN)),
    ],
)
def test_a_qobjevo_is_pointed_to_signals(call):
    with pytest.raises(ValueError, match=r"H0 \+ dqme\.signals\.Function\(f\) \* V"):
        call()


def test_the_signal_does_what_the_qobjevo_does():
    H = qutip.sigmaz().full() + dqme.signals.Function(jnp.cos) * qutip.sigmax()
    theirs = qutip.sesolve(DRIVEN, qutip.basis(2, 0), TIMES, options={"atol": 1e-12, "rtol": 1e-12})
    close(dqme.evolve(H, EXCITED, TIMES).final_state, theirs.states[-1].full()[:, 0], atol=1e-8)


def test_a_callable_observable_is_pointed_to_vmap():
    def f(t, state):
        return t * state[0, 0].real

    decay = dqme.Lindblad(None, [SM])
    with pytest.raises(ValueError, match=r"observables\[0\].*jax\.vmap\(f\)\(result\.times, "):
        dqme.evolve(decay, EXCITED, TIMES, [f])
    result = dqme.evolve(decay, EXCITED, TIMES)
    close(jax.vmap(f)(result.times, result.states), TIMES * np.exp(-TIMES))


@pytest.mark.parametrize("use", [dqme.steady_state, dqme.Lindblad])
@pytest.mark.parametrize("jump", [qutip.sigmam(), qutip.sigmaz()], ids=["decay", "hermitian"])
def test_a_liouvillian_is_pointed_to_superoperator(use, jump):
    liouvillian = qutip.liouvillian(None, [jump])
    with pytest.raises(ValueError, match=r"dqme\.Superoperator\(liouvillian\)"):
        use(liouvillian)
    close(dqme.Superoperator(liouvillian).matrix(), dqme.Lindblad(None, [jump]).matrix())


def test_a_vectorised_state_is_not_taken_for_a_ket():
    vector = qutip.operator_to_vector(qutip.qeye(2) / 2)
    with pytest.raises(ValueError, match="vector_to_operator"):
        dqme.entropy(vector)
    close(dqme.entropy(qutip.vector_to_operator(vector)), np.log(2))
