"""Fixtures that several folders of tests share."""

import jax
import pytest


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
