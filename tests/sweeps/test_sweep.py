"""A sweep equals the function at each point, however it is batched."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dqme

A, B = np.linspace(0.5, 2, 5), np.array([3, 1, 2])
close = functools.partial(np.testing.assert_allclose, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("batch_size", [None, 4, 100])
def test_any_pytree_gains_the_grids_axes_in_order(batch_size):
    def function(a, b):
        return {"z": (a + 1j * b, None), "n": b * jnp.arange(2), "big": a > b, "c": 7, "unit": "Hz"}

    result = dqme.sweep(function, {"b": B, "a": A}, batch_size=batch_size)
    assert (result["z"][1], result["unit"]) == (None, "Hz")
    for found, wanted in [
        (result["z"][0], A + 1j * B[:, None]),
        (result["n"], np.broadcast_to(B[:, None, None] * np.arange(2), (3, 5, 2))),
        (result["big"], B[:, None] < A),
        (result["c"], np.full((3, 5), 7)),
    ]:
        np.testing.assert_array_equal(found, wanted, strict=True)


def test_decay_is_exponential_at_every_rate_and_a_failed_solve_is_counted():
    times = np.array([0.0, 1.0, 2.0])

    def decay(rate):
        atom = dqme.Lindblad(None, [dqme.sigmam()], [jnp.sqrt(rate) ** 2])
        return dqme.evolve(atom, dqme.basis(2, 0), times, {"up": dqme.transition(2, 0, 0)})

    with pytest.warns(dqme.SweepWarning, match=r"1 of 3 points failed.*rate=-1\.0"):
        result = dqme.sweep(decay, {"rate": [0.5, 2.0, -1.0]}, batch_size=2)
    assert isinstance(result, dqme.Evolution)
    assert (result.status != 0).tolist() == [False, False, True]
    close(result.expects["up"][:2], np.exp(-np.outer([0.5, 2], times)))


def test_padding_is_not_counted_among_the_failures():
    with pytest.warns(dqme.SweepWarning, match=r"2 of 5 points.*'root' at x=-1\.0") as caught:
        result = dqme.sweep(
            lambda x: {"root": jnp.sqrt(x), "log": jnp.log(x + 2)},
            {"x": [4.0, -1.0, 0.0, 1.0, -3.0]},
            batch_size=4,
        )
    assert [warning.filename for warning in caught] == [__file__]
    close(result["root"], [2, np.nan, 0, 1, np.nan])


def test_nan_in_a_result_that_reports_success_is_no_failure():
    def padded(x):
        return dqme.Evolution(jnp.array([x, jnp.nan]), None, None, x, jnp.int32(0))

    with warnings.catch_warnings(action="error", category=dqme.SweepWarning):
        assert np.isnan(dqme.sweep(padded, {"x": A}).times[:, 1]).all()


def test_one_compilation_serves_the_remainder_and_later_sweeps(compilations):
    weights = np.array([1.0, 2.0])

    def function(a, b):
        return 0.123 * a * b * weights

    dqme.sweep(function, {"a": A, "b": B}, batch_size=4)
    assert compilations.count("jit(sweep_batch)") == 1
    compilations.clear()
    weights = np.array([5.0, 6.0])
    result = dqme.sweep(function, {"a": A[:3] + 1, "b": B}, batch_size=4)
    assert compilations == []
    close(result, 0.123 * np.outer(A[:3] + 1, B)[..., None] * weights)


def test_a_changed_variable_is_never_stale():
    def function(a):
        return scale * a

    def through_python(a):
        return jax.pure_callback(operation, a, a, vmap_method="expand_dims")

    for scale in (1.0, 1 + 2**-52):
        np.testing.assert_array_equal(dqme.sweep(function, {"a": A}), scale * A)
    for operation in (np.sin, np.cos):
        close(dqme.sweep(through_python, {"a": A}), operation(A))


def test_the_default_batch_shrinks_as_a_point_grows():
    def batch(width):
        seen = []

        def count(a):
            seen.append(len(a))
            raise RuntimeError("one batch is enough")

        def function(a):
            size = jax.pure_callback(count, a, a, vmap_method="expand_dims")
            return jax.jit(lambda x: jnp.sin(x * jnp.arange(width)).sum())(size)

        with pytest.raises(Exception, match="one batch is enough"):
            dqme.sweep(function, {"a": np.zeros(10**5)})
        return seen[0]

    assert batch(2) == 4096
    assert 2**23 <= batch(10**5) * 8 * 10**5 <= 2**26


@pytest.mark.parametrize("progress", [True, None])
def test_the_bar_counts_points_and_is_silent_off_a_terminal(progress, capsys):
    dqme.sweep(lambda a: a, {"a": A}, progress=progress)
    assert ("0/5" in capsys.readouterr().err) == bool(progress)


def waves(k, a):
    return dqme.sweep(lambda a, b: (jnp.sin(k * a * b), b), {"a": a, "b": B}, batch_size=4)[0]


def test_derivatives_reach_the_grid_and_the_closure():
    phase = 0.7 * np.outer(A, B)
    by_k, by_a = np.cos(phase) * phase / 0.7, np.cos(phase) * 0.7 * B
    slopes = jax.jit(jax.grad(lambda *x: waves(*x).sum(), (0, 1)))(0.7, A)
    close(slopes[0], by_k.sum())
    close(slopes[1], by_a.sum(axis=1))
    close(jax.jacfwd(waves)(0.7, A), by_k)
    curvature = jax.jit(jax.hessian(lambda k: waves(k, A).sum()))(0.7)
    close(curvature, (-np.sin(phase) * (phase / 0.7) ** 2).sum())


def test_vmap_and_a_jit_of_constants():
    close(
        jax.vmap(waves)(np.array([1.0, 2.0]), np.stack([A, -A])),
        np.sin([np.outer(A, B), -2 * np.outer(A, B)]),
    )
    close(jax.jit(lambda: waves(0.7, A))(), np.sin(0.7 * np.outer(A, B)))


def test_padding_leaves_an_infinite_slope_infinite():
    def total(x):
        return dqme.sweep(lambda x: jnp.sqrt(x), {"x": x}, batch_size=2).sum()

    close(jax.jit(jax.grad(total))(np.array([4.0, 1.0, 0.0])), [0.25, 0.5, np.inf])


def test_reverse_mode_holds_one_batch_at_a_time():
    points, width = 10**4, 1000

    def total(k):
        def function(a):
            return jnp.sin(jnp.sin(k * a * jnp.arange(width))).sum()

        return dqme.sweep(function, {"a": np.linspace(0, 1, points)}, batch_size=7).sum()

    lowered = jax.jit(jax.grad(total)).lower(1.0)
    assert lowered.as_text().count("stablehlo.sine") < 10
    assert lowered.compile().memory_analysis().temp_size_in_bytes < 8 * points * width / 50


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grid": {}}, "grid is empty"),
        ({"grid": [A]}, "grid is a list"),
        ({"grid": {0: A}}, "the key 0"),
        ({"grid": {"a": 1.0}}, r"grid\['a'\] has shape \(\)"),
        ({"grid": {"a": []}}, r"grid\['a'\] has shape \(0,\)"),
        ({"grid": {"a": np.eye(2)}}, r"grid\['a'\] has shape \(2, 2\)"),
        ({"grid": {"a": ["x"]}}, r"grid\['a'\] must hold numbers"),
        ({"grid": {"a": [1, np.nan]}}, r"grid\['a'\]\[1\] is NaN"),
        ({"grid": {"alpha": A}}, "unexpected keyword argument 'alpha'"),
        ({"function": lambda a, b: a}, "missing a required argument: 'b'"),
        ({"function": 3}, "function must be a function"),
        ({"function": lambda a: None}, "returns no numbers"),
        ({"function": lambda a: (a, object())}, "not a pytree of arrays"),
        ({"batch_size": 0}, "batch_size is 0"),
        ({"devices": 2}, "list of JAX devices"),
        ({"devices": []}, "list of JAX devices"),
        ({"checkpoint": True}, "path of a folder"),
        ({"max_bytes": 16}, "raise max_bytes"),
        (
            {"function": lambda **x: x["a"], "grid": dict.fromkeys("abcde", range(10**4))},
            "past the limit of 2 GiB",
        ),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        dqme.sweep(**{"function": lambda a: a, "grid": {"a": A}} | arguments)
