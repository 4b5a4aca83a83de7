"""The floating-point operations that a call executes, counted by stepping through its jaxpr.

XLA's own estimate counts the body of a loop once, whatever its length.
"""

import functools
import math

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval

# Operations over n³, from Golub and Van Loan's Matrix Computations.
FACTORISATIONS = {"lu": 2 / 3, "eigh": 9, "svd": 21, "eig": 25, "schur": 25}
ARITHMETIC = {"add", "add_any", "sub", "mul", "div", "integer_pow", "square", "reduce_sum"}
CALLS = {"jit", "closed_call", "custom_jvp_call", "checkpoint", "remat2"}


def count_operations(call):
    closed = jax.make_jaxpr(call)()
    jaxpr = partial_eval.dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals))[0]
    return _run(core.ClosedJaxpr(jaxpr, closed.consts), [])[1]


def _parts(equation):
    """Return the jaxprs that an equation may run."""
    if equation.primitive.name == "custom_linear_solve":
        return [equation.params["jaxprs"].solve.jaxpr]
    return list(core.jaxprs_in_params(equation.params))


@functools.cache
def _fixed_count(jaxpr):
    """Return the count, or NaN if it depends on the values."""
    return sum(map(_equation_count, jaxpr.eqns))


def _equation_count(equation):
    name = equation.primitive.name
    if name in ("while", "cond"):
        return math.nan
    if parts := _parts(equation):
        return equation.params.get("length", 1) * sum(map(_fixed_count, parts))
    if not equation.invars or not equation.outvars:
        return 0
    first, result = equation.invars[0].aval, equation.outvars[0].aval
    if name == "dot_general":
        contracted = equation.params["dimension_numbers"][0][0]
        count = 2 * result.size * math.prod(first.shape[axis] for axis in contracted)
    elif name == "triangular_solve":
        count = result.size * first.shape[-1]
    elif name == "stencil":  # two products and a sum for each entry of each copy
        count = 3 * len(equation.params["shifts"]) * equation.invars[-1].aval.size
    elif name in FACTORISATIONS:
        count = FACTORISATIONS[name] * first.size * first.shape[-1]
    elif name in ARITHMETIC and first.dtype.kind in "fc":
        count = max(first.size, result.size)
    else:
        return 0
    return count * (4 if first.dtype.kind == "c" else 1)


@functools.cache
def _compiled(jaxpr):
    return jax.jit(lambda consts, args: core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, consts))(*args))


def _run(closed, args):
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", [])
    if not math.isnan(count := _fixed_count(jaxpr)):
        return _compiled(jaxpr)(consts, args), count
    values, total = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True)), 0

    def read(variables):
        return [v.val if isinstance(v, core.Literal) else values[v] for v in variables]

    for equation in jaxpr.eqns:
        results, count = _step(equation, read(equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
        total += count
    return read(jaxpr.outvars), total


def _step(equation, args):
    name, params, total = equation.primitive.name, equation.params, 0
    if not math.isnan(count := _equation_count(equation)):
        results = equation.primitive.bind(*args, **equation.primitive.get_bind_params(params))
        return results if equation.primitive.multiple_results else [results], count
    if name in CALLS:
        return _run(params.get("jaxpr") or params["call_jaxpr"], args)
    if name == "cond":
        return _run(params["branches"][int(args[0])], args[1:])
    if name == "custom_linear_solve":
        ends = np.cumsum(params["const_lengths"])
        return _run(params["jaxprs"].solve, args[ends[1] : ends[2]] + args[ends[3] :])
    if name == "while":
        a, b = np.cumsum([params["cond_nconsts"], params["body_nconsts"]])
        carry = args[b:]
        while np.any(active := _run(params["cond_jaxpr"], args[:a] + carry)[0][0]):
            moved, count = _run(params["body_jaxpr"], args[a:b] + carry)
            if np.ndim(active):  # under vmap, a finished element keeps its values
                moved = [np.where(active, x.T, y.T).T for x, y in zip(moved, carry, strict=True)]
            carry, total = list(moved), total + count
        return carry, total
    assert name == "scan", name
    a, b = np.cumsum([params["num_consts"], params["num_carry"]])
    carry, order, rows = args[a:b], -1 if params["reverse"] else 1, []
    inputs = [np.asarray(x) for x in args[b:]]
    for i in range(params["length"])[::order]:
        results, count = _run(params["jaxpr"], args[:a] + carry + [x[i] for x in inputs])
        carry, total = list(results[: b - a]), total + count
        rows.append(results[b - a :])
    return carry + [np.stack(column) for column in zip(*rows[::order], strict=True)], total
