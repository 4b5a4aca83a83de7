"""Fixtures that several folders of tests share."""

import contextlib

import jax
import pytest

# JAX keeps the traces of each value apart.
_PLATFORM = jax.make_user_context()


@pytest.fixture
def compilations():
    """The names of the programs that are compiled from now on."""
    names = []

    def record(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(record)
    yield names
    jax.monitoring.unregister_event_duration_listener(record)


@pytest.fixture
def force_platform(monkeypatch):
    """A function after which the CPU runs the branches of the named platform."""
    with contextlib.ExitStack() as stack:

        def force(name):
            def choose(*arguments, default=None, **branches):
                return branches.get(name, default)(*arguments)

            monkeypatch.setattr(jax.lax, "platform_dependent", choose)
            stack.enter_context(_PLATFORM(name))

        yield force
