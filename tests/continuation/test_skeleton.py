"""Rough steps ahead give the points that single steps would, from fewer solves in sequence."""

from unittest import mock

import pytest
from numpy.testing import assert_allclose

import jaxhb as hb
from jaxhb._continuation import follow, skeleton
from tests.support import kinds
from tests.support.bifurcating import SteadyCircle


def test_a_bending_branch_takes_fewer_rough_steps_than_it_has_points(monkeypatch):
    rest = hb.find_equilibrium(SteadyCircle(), 1.0)
    rough = mock.Mock(wraps=skeleton.rough_newton)
    monkeypatch.setattr(skeleton, "rough_newton", rough)
    branch = hb.continue_equilibrium(rest, "p", (-40, 40))
    monkeypatch.setattr(follow, "takes_batches", lambda *_: False)
    stepwise = hb.continue_equilibrium(rest, "p", (-40, 40))
    assert branch.ends == stepwise.ends == ("closed-loop", "closed-loop")
    assert_allclose([point.value for point in branch.bifurcations], [1, -1], atol=1e-6)
    assert 0.8 < len(branch) / len(stepwise) < 1.25
    assert 0 < rough.call_count < len(branch)


def test_a_point_that_is_too_far_gets_another_before_it_and_the_batch_goes_on(monkeypatch):
    def with_a_gap(*arguments):
        trials = skeleton.trials_ahead(*arguments)
        return trials[:4] + trials[5:]

    rest = hb.find_equilibrium(SteadyCircle(), 1.0)
    batch = mock.Mock(wraps=follow.take_together)
    monkeypatch.setattr(follow, "take_together", batch)
    whole = hb.continue_equilibrium(rest, "p", (0, 0.5))
    batches = batch.call_count
    monkeypatch.setattr(follow, "trials_ahead", with_a_gap)
    mended = hb.continue_equilibrium(rest, "p", (0, 0.5))
    assert batch.call_count == 2 * batches
    assert_allclose(mended.values, whole.values, atol=1e-4)


class Line(hb.DDE):
    dim = 1
    p: float = 0.0

    def rhs(self, t, x, delayed):
        return self.p - x


def test_the_skeleton_lands_on_either_bound_without_a_failed_step(monkeypatch):
    def recorded(control, trial, here, ends_on_bound):
        step = rough_step(control, trial, here, ends_on_bound=ends_on_bound)
        if ends_on_bound:
            landings[trial.held_at.item()] = step is not None
        return step

    landings = {}
    rough_step = skeleton._rough_step
    monkeypatch.setattr(skeleton, "_rough_step", recorded)
    hb.continue_equilibrium(hb.find_equilibrium(Line(), 0.0), "p", (-3, 3))
    assert landings == {-3: True, 3: True}


def laser():
    return hb.find_equilibrium(hb.models.LangKobayashi(), [1.0, 0.0, 0.0])


def orbit_of(model, *guess):
    return lambda: hb.find_orbit(model, *guess)


KINDS = {
    "forced": (orbit_of(kinds.Duffing(force=0.2)), "period", (2.6, 3.6)),
    "turning": (laser, "eta", (0.001, 0.008)),
    "varying lags": (orbit_of(kinds.Nested(), 0.5), "tau", (0.9, 1.3)),
    "neutral": (orbit_of(kinds.NeutralLogistic(), 0.5), "tau", (1.8, 2.1)),
    "kernel": (orbit_of(kinds.UniformLogistic(), 0.5), "upper", (1.4, 1.8)),
    "winding": (orbit_of(kinds.Pendulum()), "gain", (0, 0.3)),
    "constraint": (orbit_of(kinds.Circuit()), "tau", (0.9, 1.2)),
}
QUICK_KINDS = "forced", "turning"


@pytest.mark.parametrize(
    "kind",
    [name if name in QUICK_KINDS else pytest.param(name, marks=pytest.mark.slow) for name in KINDS],
)
def test_each_kind_of_equation_goes_in_batches_that_agree_with_single_solves(kind, monkeypatch):
    start, name, bounds = KINDS[kind]
    batch = mock.Mock(wraps=follow.take_together)
    monkeypatch.setattr(follow, "take_together", batch)
    first = start()
    is_orbit = isinstance(first, hb.Orbit)
    branch = (hb.continue_orbit if is_orbit else hb.continue_equilibrium)(first, name, bounds)
    assert branch.ok
    assert sum(len(call.args[1]) for call in batch.call_args_list) > 0.7 * len(branch)
    for index in (len(branch) // 4, 3 * len(branch) // 4):
        solution = branch.solutions[index]
        if is_orbit:
            alone = hb.find_orbit(solution.model, solution, tol=1e-8)
            assert abs(solution.period / alone.period - 1) <= solution.error + alone.error
            assert_allclose(solution.maximum, alone.maximum, atol=1e-4)
            spectrum = hb.floquet(alone)
        else:
            alone = hb.find_equilibrium(solution.model, solution)
            assert solution.frequency == pytest.approx(alone.frequency, abs=1e-9)
            spectrum = hb.characteristic_roots(alone)
        assert_allclose(branch.leading[index], spectrum.leading, atol=2e-6)
