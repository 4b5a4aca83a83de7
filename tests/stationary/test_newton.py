import numpy as np
import pytest

import dqme
from tests.models import GROUND, SM, SX, SZ, close


def mean_field(t, rho, coupling):
    return -1j * coupling * dqme.expect(SX, rho).real * dqme.commutator(SX, rho)


def magnet(coupling, unit=1.0):
    return dqme.Lindblad(unit * SZ / 2, [SM], [unit]) + dqme.Nonlinear(mean_field, unit * coupling)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_seed_picks_a_broken_symmetry(sign, unit):
    rho = dqme.steady_state(
        magnet(-1.0, unit), initial=(np.eye(2) + sign * 0.5 * SX - 0.5 * SZ) / 2
    )
    # From the Bloch equations: z = −(1 + 1/4) / 2 and x² = −2 z (1 + z) / (1 + 1/4).
    close(dqme.expect(SZ, rho), -0.625)
    close(dqme.expect(SX, rho), sign * np.sqrt(0.375))


def test_a_seed_is_required():
    with pytest.raises(ValueError, match="initial="):
        dqme.steady_state(magnet(-1.0))


def test_an_equation_with_no_rest_point_fails():
    with pytest.raises(dqme.SolverError, match="did not converge"):
        dqme.steady_state(dqme.Nonlinear(lambda t, rho: -rho), initial=GROUND)
