import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from dqme.linalg.eigenproblems.hermitian import eigenframe
from tests import models
from tests.models import close

DIRECTION = models.hermitian(4, 1)


def exponential(s, h):
    frame = eigenframe(h + s * DIRECTION, jnp.ones_like)
    matrix = frame.to_given_basis(frame.function(jnp.exp))
    return jnp.stack([matrix.real, matrix.imag])


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_derivatives_are_exact_at_every_gap(outer, inner):
    derivatives = jax.jit(lambda h: (inner(exponential)(0.0, h), outer(inner(exponential))(0.0, h)))
    for gap in [0, *np.logspace(-15, 0, 31)]:
        h = models.rotate(models.unitary(4, 0), np.diag([0, gap, 2.1 * gap, 1]))
        # The exponential of this block matrix holds the Taylor coefficients in its first row.
        blocks = scipy.linalg.expm(np.kron(np.eye(3), h) + np.kron(np.eye(3, k=1), DIRECTION))
        first, second = (parts[0] + 1j * parts[1] for parts in derivatives(h))
        close(first, blocks[:4, 4:8], 1e-10)
        close(second, 2 * blocks[:4, 8:], 2e-7)


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_third_derivative_is_refused(derivative):
    with pytest.raises(NotImplementedError, match="no third"):
        jax.eval_shape(derivative(derivative(derivative(exponential))), 0.0, np.eye(4))
