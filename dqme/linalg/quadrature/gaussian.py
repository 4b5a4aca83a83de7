"""The mean of the solution of (A + s B) x = b over a normally distributed s.

The solution is a rational function of s. In closed form its mean is a sum of Faddeeva functions
over the poles, but the residues need eigenvectors, which merge at exceptional points and have no
derivative at a degeneracy. So here the poles only lay out a Gauss-Legendre rule: each panel is as
long as it can be while the rule is exact to rounding, and a line of width γ takes about
2 ln(σ/γ) of them. The solves at the nodes carry derivatives of every order.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dqme._precision import complex_dtype, epsilon, real_dtype
from dqme.linalg.eigenproblems.eig import eig
from dqme.linalg.loops import bounded_while
from dqme.linalg.systems.kernels import Factored
from dqme.linalg.systems.pencil import solve_pencil

# With no pole inside the ellipse that has its foci at a panel's ends and this many times its
# length, the error falls by a factor of 16 for each node. That leaves room for derivatives.
_ORDER = 16
_ELLIPSE = 17 / 8
# In standard deviations: where the density is rounding, and the longest panel that resolves it.
_REACH = 8.5
_LONGEST = 3.0
_MOST_PANELS_FOR_A_POLE = 32


def gaussian_mean(
    a: Array, b: Array, rhs: Array, width: Array, smallest: Array
) -> tuple[Array, Array]:
    """Return the mean for the standard deviation `width`, and whether every system is regular."""
    fixed = jax.lax.stop_gradient(width)
    poles = _poles(*jax.lax.stop_gradient((a, fixed * b, smallest)))
    # In a derivative by the width, nodes that slid over a narrow line would give terms that cancel.
    # There the nodes stay and the density moves, which in turn would fail as the width goes to 0.
    narrow = jnp.any((poles.imag < 1) & (jnp.abs(poles.real) < _REACH))
    stretch = jnp.where(narrow, fixed / jnp.where(narrow, width, 1), 1)
    unit = jnp.where(narrow, fixed, width)
    panels = max(16, len(a) // 4)  # at a time, enough to pay for a decomposition
    nodes, weights = (x.astype(real_dtype()) / 2 for x in np.polynomial.legendre.leggauss(_ORDER))

    def next_panel(start: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        offsets = poles - start
        room = 2 * (_ELLIPSE * jnp.abs(offsets) - offsets.real).min() / (_ELLIPSE**2 - 1)
        end = jnp.minimum(start + jnp.minimum(room, _LONGEST), _REACH)
        return end, (start + (end - start) * (nodes + 0.5), (end - start) * weights)

    def add_panels(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        start, total, regular = now
        end, rule = jax.lax.scan(next_panel, start, length=panels)
        z, dz = (x.ravel() for x in rule)
        x, solved = solve_pencil(a, b, unit * z, rhs, None, smallest)
        density = stretch * jnp.exp(-((stretch * z) ** 2) / 2) / (2 * np.pi) ** 0.5
        return end, total + (density * dz) @ x, regular & solved.all()

    first = jnp.full((), -_REACH, real_dtype()), jnp.zeros_like(rhs), jnp.array(True)
    rounds = 2 + _MOST_PANELS_FOR_A_POLE * len(a) // panels
    end, mean, regular = bounded_while(
        lambda now: (now[0] < _REACH) & now[2], add_panels, first, (rounds,)
    )
    return mean, regular & (end >= _REACH)


def _poles(a: Array, b: Array, smallest: Array) -> Array:
    """Return the s at which A + s B is singular, folded into the upper half plane."""
    # Seen from off the axis, no narrow line is so near as to swamp the others.
    centre, b = 0.382 + 0.618j, b.astype(complex_dtype())
    values = eig(Factored(a + centre * b, smallest).solve(b))[0]
    near = jnp.abs(values) > 1e-3  # the rest are out of reach
    poles = centre - 1 / jnp.where(near, values, 1e-3j)
    return jax.lax.complex(poles.real, jnp.maximum(jnp.abs(poles.imag), 64 * epsilon()))
