"""A curve's points and normal forms go in batches, and are those that each point gives alone."""

from unittest import mock

import jax
import numpy as np
import pytest

import jaxhb as hb
from jaxhb._continuation import follow
from jaxhb._curves import spectra
from jaxhb._newton import newton
from tests.support.bifurcating import (
    Bautin,
    TwoClocks,
    first,
    mackey_glass_doubling,
    steady_branch,
)


class Feedback(hb.DDE):
    """Its Hopf points have omega = sqrt(b^2 - a^2) and cos(omega) = -a / b, with gains (a, b)."""

    dim = 1
    gains: jax.Array

    def delays(self):
        return [1.0]

    def rhs(self, t, x, delayed):
        return -self.gains[0] * x - self.gains[1] * jax.numpy.tanh(delayed[0])


def hopf_in_entries_of_an_array():
    model = Feedback(np.array([0.2, 1.0]))
    hopf = first(steady_branch(model, "gains[1]", (1, 3)), "hopf")
    ranges = {"gains[0]": (-0.5, 2), "gains[1]": (1, 4)}
    return hopf, ranges, lambda a, b: np.cos(np.sqrt(b**2 - a**2)) + a / b


def fold_of_orbits():
    orbit = hb.find_orbit(Bautin(a=-0.1, b=1.0), [1.0, 0.0])
    fold = first(hb.continue_orbit(orbit, "a", (-0.5, -0.1)), "fold")
    return fold, {"a": (-1, 0), "b": (0.7, 1.3)}, lambda a, b: 4 * a + b**2


def torus():
    orbit = hb.find_orbit(TwoClocks(a=0.5, b=0.1), [0.7, 0, 0, 0])
    point = first(hb.continue_orbit(orbit, "b", (0.1, 0.4)), "torus")
    return point, {"a": (0.3, 0.8), "b": (0, 1)}, lambda a, b: b - a / 2


@pytest.mark.parametrize(
    "case",
    [
        hopf_in_entries_of_an_array,
        pytest.param(fold_of_orbits, marks=pytest.mark.slow),
        pytest.param(torus, marks=pytest.mark.slow),
    ],
)
def test_most_of_a_curve_is_solved_in_batches_and_lies_where_it_should(case, monkeypatch):
    start, ranges, miss = case()
    steps = mock.Mock(wraps=follow.take_together)
    forms = mock.Mock(wraps=spectra.map_on_host)
    monkeypatch.setattr(follow, "take_together", steps)
    monkeypatch.setattr(spectra, "map_on_host", forms)
    monkeypatch.setattr(newton, "_compiled_newton", None)  # no program holds Newton's method
    curve = hb.continue_bifurcation(start, ranges)
    for batches in (steps, forms):
        assert sum(len(call.args[1]) for call in batches.call_args_list) > 0.7 * len(curve)
    assert curve.ok and np.abs(miss(*curve.values.values())).max() < 1e-7
    name = next(iter(ranges))
    for index in (len(curve) // 3, len(curve) // 2):
        (point,) = curve.at(name, curve.values[name][index])
        alone = hb.normal_form(point).coefficient
        assert curve.coefficients[index] == pytest.approx(alone, rel=1e-6)


@pytest.mark.slow
def test_batches_give_the_period_doublings_that_single_steps_do(monkeypatch):
    ranges = {"beta": (1.9, 2.6), "tau": (0.9, 2)}
    start = mackey_glass_doubling()
    curve = hb.continue_bifurcation(start, ranges)
    monkeypatch.setattr(follow, "takes_batches", lambda *_: False)
    monkeypatch.setattr(spectra, "takes_batches", lambda *_: False)
    stepwise = hb.continue_bifurcation(start, ranges)
    assert curve.ends == stepwise.ends and 0.8 < len(curve) / len(stepwise) < 1.25
    for beta, tau, error in list(zip(*curve.values.values(), curve.errors, strict=True))[5::15]:
        (point,) = stepwise.at("beta", beta)
        assert abs(point.values["tau"] - tau) <= error.sum() + point.errors["tau"]
