"""A record of the programs that JAX lowers, which it does even if its cache then holds them."""

import contextlib

import jax


@contextlib.contextmanager
def lowered_programs():
    """Yield a list that gains the name of each program that is lowered within the block."""
    names = []

    def note(event, seconds, fun_name="", **_):
        if "jaxpr_to_mlir" in event:
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
