"""Networks with edges that lie on no loop, whose like nodes make the exponents defective."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import jaxhb as hb


class Unit(hb.Node):
    dim = 1
    gain: float = 0.5

    def delays(self):
        return [1.0]

    def rhs(self, t, x, delayed, drive):
        return -x - self.gain * delayed[0] + drive


def leading_root(gain):
    """Return the rightmost root of x' = -x - gain x(t - 1)."""
    return lambertw(-gain * np.e) - 1


def chain(nodes, **parameters):
    return hb.Network(Unit(**parameters), 0.8 * np.eye(nodes, k=-1), 1.0)


def acyclic(nodes):
    """Draw a network with no loop, whose nodes are numbered in a random order."""
    random = np.random.default_rng(0)
    weights = np.tril(random.uniform(size=(nodes, nodes)) < 0.3, -1) * 0.8
    order = random.permutation(nodes)
    return hb.Network(Unit(), weights[order][:, order], random.uniform(0, 2, (nodes, nodes)))


@pytest.mark.parametrize("model", [chain(3), chain(12), acyclic(8), acyclic(60)])
def test_the_roots_are_those_of_one_node(model):
    spectrum = hb.characteristic_roots(hb.find_equilibrium(model, 0.0))
    assert spectrum.stable and spectrum.error < 1e-6
    assert_allclose(spectrum.exponents.real, leading_root(0.5).real, rtol=0, atol=spectrum.error)


@pytest.mark.parametrize("pairs", [3, 8])
def test_loops_in_a_chain_keep_their_own_edges(pairs):
    weights = np.kron(np.eye(pairs), [[0, 0.9], [0.9, 0]]) + np.eye(2 * pairs, k=-2)
    rest = hb.find_equilibrium(hb.Network(Unit(), weights, 1.0), 0.0)
    expected = max(leading_root(0.5 + edge).real for edge in (0.9, -0.9))
    assert_allclose(hb.characteristic_roots(rest).leading, expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [4, 12])
def test_an_eigenfunction_passes_down_the_chain(nodes):
    gains = np.linspace(2, 0.5, nodes)
    rest = hb.find_equilibrium(chain(nodes, gain=gains), 0.0)
    disturbance = hb.perturb(rest, size=1.0)
    run = hb.simulate(rest.model, disturbance, 3.0, rtol=1e-9)
    assert_allclose(disturbance.exponent.real, leading_root(2.0).real, atol=1e-7)
    assert_allclose(run(3.0), disturbance(3.0), atol=1e-6)


@pytest.mark.slow
def test_the_leading_root_of_a_chain_has_a_gradient():
    guess = hb.find_equilibrium(chain(3), 0.0)

    def leading(gain):
        rest = hb.find_equilibrium(chain(3, gain=gain), guess)
        return hb.characteristic_roots(rest).leading[0]

    expected = (leading_root(0.5 + 1e-6) - leading_root(0.5 - 1e-6)).real / 2e-6
    assert_allclose(jax.grad(leading)(0.5), expected, atol=1e-5)


@pytest.mark.slow
def test_a_forced_chain_has_the_exponents_of_one_node():
    class Forced(Unit):
        def forcing_period(self):
            return 1.0

        def rhs(self, t, x, delayed, drive):
            return super().rhs(t, x, delayed, drive) + jnp.cos(2 * np.pi * t) * (1 + x)

    orbit = hb.find_orbit(hb.Network(Forced(), 0.8 * np.eye(6, k=-1), 0.3))
    # With the delay equal to the period, only the mean of the coefficient counts.
    assert_allclose(hb.floquet(orbit).leading, leading_root(0.5).real, atol=1e-6)


@pytest.mark.slow
def test_each_copy_of_a_root_gets_a_left_vector_of_its_own():
    """Rounding decides how the copies are ordered, so many gains are tried."""
    guess = hb.find_equilibrium(chain(3), 0.0)

    @jax.jit
    @jax.grad
    def slope(gain):
        rest = hb.find_equilibrium(chain(3, gain=gain), guess)
        return hb.characteristic_roots(rest).leading[0]

    gains = np.linspace(0.4, 0.8, 41)
    expected = (leading_root(gains + 1e-6) - leading_root(gains - 1e-6)).real / 2e-6
    assert_allclose([slope(gain) for gain in gains], expected, atol=1e-5)
