"""The expansions have the textbook terms and converge with their order."""

import functools

import numpy as np
import pytest
from scipy.linalg import expm

from dqme.operators.series import bch, zassenhaus
from tests.models import close, matrix

X, Y = matrix(3, 1), matrix(3, 2)


def bracket(*operators):
    return functools.reduce(lambda inner, a: a @ inner - inner @ a, operators[::-1])


def test_the_terms_are_the_nested_commutators():
    third = (bracket(X, X, Y) + bracket(Y, Y, X)) / 12
    close(bch(X, Y, 4), X + Y + bracket(X, Y) / 2 + third - bracket(Y, X, X, Y) / 24)
    third = bracket(Y, X, Y) / 3 + bracket(X, X, Y) / 6
    close(zassenhaus(X, Y, 3), [X, Y, -bracket(X, Y) / 2, third])


def bch_error(x, y, order):
    return expm(np.asarray(bch(x, y, order))) - expm(x) @ expm(y)


def zassenhaus_error(x, y, order):
    return np.linalg.multi_dot(expm(np.array(zassenhaus(x, y, order)))) - expm(x + y)


@pytest.mark.parametrize("error", [bch_error, zassenhaus_error])
@pytest.mark.parametrize("order", [1, 2, 3, 4, 6])
def test_the_error_is_one_degree_above_the_order(error, order):
    coarse, fine = (np.linalg.norm(error(t * X, t * Y, order)) for t in (0.1, 0.05))
    close(np.log2(coarse / fine), order + 1, 0.15)


@pytest.mark.parametrize("expansion", [bch, zassenhaus])
def test_bad_input_is_named(expansion):
    with pytest.raises(ValueError, match=r"\(3, 3\).*\(2, 2\)"):
        expansion(X, np.eye(2), 2)
    with pytest.raises(ValueError, match="order is 0"):
        expansion(X, Y, 0)
