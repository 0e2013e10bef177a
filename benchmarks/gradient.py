"""The cost of a gradient in every parameter, beside that of the value alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
from timing import cold, fastest, timed

import jaxhb as hb


def measure():
    guess = hb.find_orbit(hb.models.wilson_cowan_ring(7, 5.3), tol=1e-5)
    model = jax.tree.map(jnp.asarray, hb.with_parameters(guess.model, {"tau_inter": 5.3054}))

    def loss(model):
        orbit = hb.find_orbit(model, guess, tol=1e-5)
        return orbit.period + hb.floquet(orbit, count=1, tol=1e-5).leading.max()

    value, gradient = eqx.filter_jit(loss), eqx.filter_jit(eqx.filter_value_and_grad(loss))
    with cold():
        first, _ = timed(lambda: jax.block_until_ready(gradient(model)))
        warm, (_, slopes) = fastest(lambda: jax.block_until_ready(gradient(model)), repeats=10)
        value(model)
        alone, _ = fastest(lambda: jax.block_until_ready(value(model)), repeats=10)
    assert abs(slopes.tau_inter - (0.0070924 - 0.0368440)) < 1e-4  # from tests/reference.json
    count = sum(leaf.size for leaf in jax.tree.leaves(model))
    row = {"work": f"period and exponent with gradient in {count} parameters", "first": first}
    return [row | {"warm": warm, "note": f"{warm / alone:.2f} times the value alone"}]
