"""Whole branches against known diagrams: their bifurcations, their ends, and switching."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxhb as hb
from jaxhb._continuation import spectra
from tests.support.equations import Circle, Hutchinson, circle_guess, rate_orbit
from tests.support.reference import REFERENCE


def assert_changes(branch, expected):
    found = [b for b in branch.bifurcations if b.changes_stability]
    assert [(b.kind, b.mode) for b in found] == [(p["kind"], p["mode"]) for p in expected]
    np.testing.assert_allclose([b.value for b in found], [p["value"] for p in expected], atol=1e-4)
    flips = np.flatnonzero(branch.stable[1:] != branch.stable[:-1])
    assert list(flips) == [b.index for b in found]


@functools.cache
def rate_branch():
    return hb.continue_orbit(rate_orbit(), "tau_inter", (0.2, 5))


def test_the_wilson_cowan_diagram():
    expected = REFERENCE["wilson_cowan_ring"]
    orbit = hb.find_orbit(hb.models.wilson_cowan_ring(), tol=1e-5)
    branch = hb.continue_orbit(orbit, "tau_inter", (0.2, 14), tol=1e-5)
    assert branch.ok and branch.ends == ("bound", "bound") and branch.errors.max() <= 1e-5
    assert_changes(branch, expected["stability_changes"]["points"])
    folds = [b for b in branch.bifurcations if b.kind == "fold"]
    np.testing.assert_allclose([b.value for b in folds], expected["folds"]["values"], atol=1e-4)
    assert sum(b.change for b in branch.bifurcations) == 0
    assert len({round(orbit.period, 3) for orbit in branch.at(13.7)}) == 3
    # At a fold the trivial exponent has a partner at zero, and exactly one of them is left out.
    assert abs(hb.floquet(folds[0].solution, tol=1e-5).leading[0]) < 1e-4


def test_the_rate_ring_from_its_hopf_point_to_its_end():
    expected = REFERENCE["rate_ring"]
    branch = rate_branch()
    assert_changes(branch, expected["stability_changes"])
    assert branch.ok and branch.ends == ("hopf", "joined-branch")
    assert branch.end_values[0] == pytest.approx(expected["hopf"]["value"], abs=1e-6)
    assert branch.end_values[1] == pytest.approx(expected["branch_end"]["value"], abs=1e-4)
    assert (np.diff(branch.values) > 0).all()
    assert "period-doubling" in repr(branch)


def test_a_torus_cannot_be_switched_to():
    (torus,) = [b for b in rate_branch().bifurcations if b.kind == "torus"]
    with pytest.raises(ValueError, match="quasi-periodic"):
        hb.switch_branch(torus, (2, 4))


def assert_stays_on(orbit):
    simulation = hb.simulate(orbit.model, orbit, orbit.period, rtol=1e-10)
    np.testing.assert_allclose(simulation(orbit.period), orbit(0.0), atol=1e-5)


@pytest.mark.parametrize(
    ("near", "bounds", "value"),
    [(1.8635, (1.75, 1.9), 1.8), pytest.param(0.4755, (0.43, 0.5), 0.45, marks=pytest.mark.slow)],
    ids=["branch point", "period doubling"],
)
def test_broken_symmetry_is_followed_in_the_unreduced_ring(near, bounds, value):
    bifurcation = min(rate_branch().bifurcations, key=lambda b: abs(b.value - near))
    branch = hb.switch_branch(bifurcation, bounds)
    orbit = branch.at(value)[0]
    assert branch.ok and orbit.wave is None and np.ptp(orbit(0.0)) > 1e-2
    assert_stays_on(orbit)


def test_mackey_glass_doubles_its_period():
    expected = REFERENCE["single"]["mackey_glass"]["period_doubling"]
    branch = hb.continue_orbit(hb.find_orbit(hb.models.MackeyGlass()), "tau", (1, 1.4))
    (doubling,) = branch.bifurcations
    assert doubling.kind == "period-doubling"
    assert doubling.value == pytest.approx(expected["value"], abs=1e-6)
    doubled = hb.switch_branch(doubling, (1, 1.4))
    assert doubled.stable.all()
    at_birth = np.polyfit(doubled.values[:3] - doubling.value, doubled.periods[:3], 2)[-1]
    assert at_birth == pytest.approx(2 * expected["period"], rel=1e-4)
    assert_stays_on(doubled.at(1.4)[0])


def test_the_primers_unstable_orbit_is_reached_from_its_hopf_point():
    rest = hb.find_equilibrium(hb.models.FiringRate(80, 1, -0.5, 0.3), 0.5)
    (hopf,) = hb.continue_equilibrium(rest, "tau", (0.1, 0.4)).bifurcations
    branch = hb.switch_branch(hopf, (0.1, 2))
    assert not branch.stable.any()
    assert branch.periods[-1] == pytest.approx(
        REFERENCE["single"]["primer_unstable"]["period"], rel=1e-6
    )


def test_a_subcritical_hopf_branch_folds_and_becomes_stable():
    model = Circle(p=-0.5, c=(0.0, 1.0, 0.0, 1.0, -1.0))
    (hopf,) = hb.continue_equilibrium(hb.find_equilibrium(model, 0.0), "p", (-1, 0.9)).bifurcations
    branch = hb.switch_branch(hopf, (-1, 0.9))
    (fold,) = branch.bifurcations
    assert fold.kind == "fold" and fold.value == pytest.approx(-0.25, abs=1e-9)
    square = branch.amplitudes**2 / 4
    np.testing.assert_allclose(branch.values, square**2 - square, atol=1e-7)
    np.testing.assert_array_equal(branch.stable, square > 0.5)


def test_a_closed_loop_is_traversed_once():
    # The orbits lie on the circle p^2 + (|z|^2 - 2)^2 = 1.
    model = Circle(p=0.0, c=(-3.0, 0.0, -1.0, 4.0, -1.0))
    branch = hb.continue_orbit(hb.find_orbit(model, circle_guess(1.7)), "p", (-2, 2))
    assert branch.ends == ("closed-loop", "closed-loop")
    np.testing.assert_allclose([b.value for b in branch.bifurcations], [1, -1], atol=1e-8)
    assert len(branch.at(0.5)) == len(branch.at(0.0)) == 2


def test_a_branch_between_two_hopf_points_stops_at_both():
    model = Circle(p=0.1, c=(1.0, 0.0, -1.0, -1.0, 0.0))
    branch = hb.continue_orbit(hb.find_orbit(model, circle_guess(1)), "p", (-2, 2))
    assert branch.ends == ("hopf", "hopf") and (np.diff(branch.values) > 0).all()
    np.testing.assert_allclose(branch.end_values, [-1, 1], atol=1e-5)


def test_two_crossings_within_one_step_are_both_found():
    model = Circle(p=1.0, width=0.002, drag=0.0)
    branch = hb.continue_orbit(hb.find_orbit(model, circle_guess(1)), "p", (0.1, 3))
    assert [b.kind for b in branch.bifurcations] == ["branch-point"] * 2
    np.testing.assert_allclose([b.value for b in branch.bifurcations], [0.298, 0.302], atol=1e-5)


class Fragile(Hutchinson):
    def rhs(self, t, x, delayed):
        return super().rhs(t, x, delayed) + 0 * jnp.sqrt(2.1 - self.r)


def test_a_failure_returns_what_was_found():
    orbit = hb.find_orbit(Fragile(r=2), hb.find_orbit(Hutchinson(), 0.5))
    branch = hb.continue_orbit(orbit, "r", (1.9, 2.5))
    assert branch.ends == ("bound", "failure") and branch.result == hb.RESULTS.not_finite
    assert branch.values[-1] == pytest.approx(2.1, abs=1e-3) and branch.stable.all()


class Winding(hb.DDE):
    """The steady states, p = sin x, fold for ever between p = -1 and 1."""

    dim = 1
    p: float = 0.5

    def rhs(self, t, x, delayed):
        return self.p - jnp.sin(x)


@pytest.mark.slow
def test_a_branch_that_keeps_folding_stops_unless_it_is_given_a_limit():
    rest = hb.find_equilibrium(Winding(), 0.5)
    tangled = hb.continue_equilibrium(rest, "p", (-2, 2))
    assert tangled.result == hb.RESULTS.too_many_points and len(tangled) < 2000
    assert {b.kind for b in tangled.bifurcations} == {"fold"}
    np.testing.assert_allclose([abs(b.value) for b in tangled.bifurcations], 1, atol=1e-6)
    short = hb.continue_equilibrium(rest, "p", (-2, 2), max_points=3)
    assert short.ends == ("failure", "failure") and len(short) == 7


def test_an_interruption_keeps_what_was_found(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(spectra.Spectra, "_point", interrupt)
    with pytest.raises(hb.Interrupted) as caught:
        hb.continue_orbit(rate_orbit(), "tau_inter", (0.9, 1.1))
    partial = caught.value.partial
    assert not partial.ok and np.isnan(partial.leading).all() and np.isfinite(partial.periods).all()
    assert list(partial.values[[0, -1]]) == [0.9, 1.1]


def test_one_weight_can_be_continued_from_zero_though_it_breaks_the_mirror():
    ring = hb.with_parameters(hb.models.rate_ring(), {"weights[3]": 0, "weights[4]": 0})
    branch = hb.continue_orbit(hb.find_orbit(ring), "weights[3]", (-0.1, 0))
    direct = hb.find_orbit(hb.with_parameters(ring, {"weights[3]": -0.1}))
    assert branch.periods[0] == pytest.approx(direct.period, rel=1e-6)
    np.testing.assert_allclose(branch.leading[0], hb.floquet(direct, count=1).leading, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "bounds", "message"),
    [
        ("tau_inter", (2, 3), "outside the range"),
        ("tau_inter", (2, 0), "lo < hi"),
        ("tau_inter", (-1, 2), "negative"),
        ("tau", (0, 2), "node.tau"),
        ("weights", (0, 2), r"weights\[0\]"),
    ],
)
def test_a_bad_range_or_parameter_is_explained(name, bounds, message):
    with pytest.raises(ValueError, match=message):
        hb.continue_orbit(rate_orbit(), name, bounds)
