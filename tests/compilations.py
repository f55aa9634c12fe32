"""A record of what XLA compiles."""

import contextlib

import jax

COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **details: COMPILED.append(details) if event.endswith("backend_compile_duration") else None
)


@contextlib.contextmanager
def nothing_compiled():
    before = len(COMPILED)
    yield
    assert COMPILED[before:] == []
