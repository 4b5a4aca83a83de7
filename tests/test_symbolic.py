"""Closed forms agree with NumPy, with the textbook and with the numerical solver."""

import importlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy

import dqme
from dqme import symbolic
from tests.models import SM, SX, SZ, close, exact_steady_state, flip, liouvillian, model

a, b, c, g, h = sympy.symbols("a b c g h", real=True)
z = sympy.Symbol("z")


def test_liouvillian_of_a_complex_model_stacks_columns():
    close(np.array(symbolic.liouvillian(*model()), complex), liouvillian(*model()), 1e-14)


@pytest.mark.parametrize("assumptions", [{}, {"real": True}, {"positive": True}])
def test_resonance_fluorescence_however_symbols_are_declared(assumptions):
    rabi, detuning, decay = sympy.symbols("Omega Delta Gamma", **assumptions)
    rho = symbolic.steady_state(0.5 * rabi * SX + 0.5 * detuning * SZ, [dqme.sigmam()], [decay])
    assert sympy.cancel(rho[0, 0] - rabi**2 / (decay**2 + 4 * detuning**2 + 2 * rabi**2)) == 0
    assert not rho.has(sympy.Float)


def test_damped_and_dephased_atom_matches_the_solver_in_value_and_gradient():
    def atom(rabi, detuning, decay, dephasing):
        return [[0, rabi], [rabi, detuning]], [flip(2, 0, 1), SZ], [decay, dephasing]

    def numerical(*values):
        return dqme.steady_state(dqme.Lindblad(*atom(*values)))

    exact = symbolic.to_jax(symbolic.steady_state(*atom(a, b, g, h)), [a, b, g, h])
    point = jnp.array([0.7, -0.4, 0.3, 0.1])
    close(exact(*point), numerical(*point))
    close(*(jax.jit(jax.jacfwd(lambda p, f=f: f(*p)))(point) for f in (exact, numerical)))


@pytest.mark.parametrize(
    ("H", "jumps", "rates"),
    [
        ([[0, 0, a], [0, c, b], [a, b, h]], [flip(3, 0, 2), flip(3, 1, 2)], [g, g / 3]),
        ([[0, z], [z.conjugate(), a]], [[[0, 1], [z, 0]]], [g]),
        (
            [[0, sympy.exp(sympy.I * a)], [sympy.exp(-sympy.I * a), b]],
            [sympy.sqrt(2) * SM],
            [1 / g],
        ),
        model(2),
    ],
    ids=["lambda system", "complex symbol", "phase and root", "floats"],
)
def test_steady_state_spans_the_null_space(H, jumps, rates):
    values = {a: 0.7, b: 0.4, c: -0.2, g: 0.9, h: 0.3, z: 0.3 + 0.5j}

    def numbers(x):
        return np.array(sympy.Matrix(x).subs(values), complex)

    L = liouvillian(numbers(H), [numbers(jump) for jump in jumps], numbers(rates).ravel())
    rho = symbolic.to_jax(symbolic.steady_state(H, jumps, rates), list(values))
    close(rho(*values.values()), exact_steady_state(L))


def test_two_ground_levels_leave_three_free_parameters():
    system = None, [flip(3, 0, 2), flip(3, 1, 2)], [sympy.Symbol("c0"), 3]
    rho = symbolic.steady_state(*system)
    assert {symbol.name for symbol in rho.free_symbols} == {"c1", "c2", "c3"}
    assert rho.trace() == 1
    assert (symbolic.liouvillian(*system) * rho.vec()).expand().is_zero_matrix


def test_a_rate_that_vanishes_by_an_identity_picks_no_state():
    rho = symbolic.steady_state(SZ, [SM], [sympy.cos(a) ** 2 + sympy.sin(a) ** 2 - 1])
    assert {symbol.name for symbol in rho.free_symbols} == {"c0"}


def test_exported_matrix_with_constant_entries_transforms():
    f = symbolic.to_jax(sympy.Matrix([[10**30 * a**-2, 1]]), [a])
    close(jax.jit(jax.vmap(f))(jnp.array([1, 2])), [[[1e30, 1]], [[2.5e29, 1]]], rtol=1e-14)
    close(jax.hessian(f)(1.0), [[6e30, 0]], rtol=1e-14)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: symbolic.liouvillian([["a", 0], [0, 0]]), r"H\[0, 0\] is a string"),
        (lambda: symbolic.liouvillian(SZ, [SM], ["g"]), r"rates\[0\] is a string"),
        (lambda: symbolic.to_jax("a + 1", [a]), "expression is a string"),
        (lambda: symbolic.to_jax(a, "a"), "list of distinct"),
        (lambda: symbolic.to_jax(a - b, {a, b}), "list of distinct"),
        (lambda: symbolic.to_jax(a * b, [a]), r"holds \[b\]"),
        (lambda: symbolic.to_jax(a, [a])([1, 2]), "vmap"),
        (lambda: symbolic.liouvillian([[0, z], [0, 0]]), "not Hermitian"),
        (lambda: symbolic.liouvillian(SZ, [np.eye(3)]), r"\(3, 3\), but H has shape \(2, 2\)"),
        (lambda: symbolic.liouvillian(SZ, [SM], [g, h]), "jumps has length 1"),
        (lambda: symbolic.liouvillian(SZ, [SM], [np.nan]), "NaN"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_missing_sympy_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sympy", None)
    with pytest.raises(ImportError, match=r"dqme\[symbolic\]"):
        importlib.reload(symbolic)
