"""Rings with so many edges that they are summed, against the same edges taken one by one."""

import jax
import numpy as np
import pytest

import jaxhb as hb
from jaxhb._spectra.monodromy import direct, staged_terms
from tests.support.equations import assert_same_values, rightmost

slow = pytest.mark.slow


class EdgeByEdge(hb.models.WilsonCowan):
    """This node has the default coupling, written so that it is not recognised and not summed."""

    def coupling(self, own, other):
        return other[0]


def directed_ring(node, strength, n=30):
    random = np.random.default_rng(0)
    weights = random.uniform(-0.3, 1, n)
    delays = random.uniform(0, 1.5, n)
    delays[:4] = 0, 0, 1e-3, 0.02  # these act within a cell
    return hb.Ring(node, strength * weights / weights.sum(), delays=delays)


def mirrored_ring(node, strength, n=60):
    return hb.Ring(node, np.full(n, strength / n), 4 / n)


@pytest.fixture
def summed(monkeypatch):
    """Force the compiled operator, and fail a test in which no operator summed its edges."""
    choices = []
    should_lump = staged_terms.should_lump

    def record_choice(*arguments):
        choice = should_lump(*arguments)
        choices.append(choice)
        return choice

    monkeypatch.setattr(direct, "suits", lambda *_: False)  # newton/test_direct.py has its own sums
    monkeypatch.setattr(staged_terms, "should_lump", record_choice)
    yield
    assert any(choices)


@slow
def test_a_directed_ring_has_the_exponents_of_its_network(summed):
    ring = directed_ring(hb.models.FiringRate(beta=10.0), -0.4, n=18)
    orbit = hb.find_orbit(ring)
    whole = hb.find_orbit(ring.to_network(), orbit)
    by_mode = hb.floquet(orbit)
    together = hb.floquet(whole, count=8)
    assert_same_values(rightmost(together, 8), by_mode.multipliers, 1e-5)
    assert_same_values(rightmost(by_mode, 7), together.multipliers, 1e-5)


@slow
@pytest.mark.parametrize("ring", [directed_ring, mirrored_ring])
def test_every_mode_of_an_orbit_and_of_a_steady_state(ring, summed):
    rings = [ring(node(tau=1.5), 0.2) for node in (hb.models.WilsonCowan, EdgeByEdge)]
    for analyse in (
        lambda model: hb.floquet(hb.find_orbit(model), count=2),
        lambda model: hb.characteristic_roots(hb.find_equilibrium(model, 0.2), count=4),
    ):
        lumped, edge_by_edge = map(analyse, rings)
        assert np.isfinite(edge_by_edge.leading).all()
        np.testing.assert_allclose(lumped.exponents.real, edge_by_edge.exponents.real, atol=1e-6)


@pytest.mark.exhaustive
def test_the_gradient_of_a_mode_matches_finite_differences(summed):
    guess = hb.find_orbit(directed_ring(hb.models.FiringRate(beta=10.0), -0.4, n=20))
    names = "delays[2]", "delays[7]", "weights[5]"
    start = np.r_[guess.model.delays[2], guess.model.delays[7], guess.model.weights[5]]

    def leading(parameters):
        model = hb.with_parameters(guess.model, dict(zip(names, parameters, strict=True)))
        return hb.floquet(hb.find_orbit(model, guess), count=1).leading[3]

    slopes = [(leading(start + step) - leading(start - step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(leading))(start), slopes, atol=1e-5)
