"""Rough steps ahead give the points that single steps would, from fewer solves in sequence."""

from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhb as hb
from jaxhb._continuation import follow, skeleton
from jaxhb._continuation.arc import Arc
from jaxhb._discretisation.metric import Metric
from jaxhb._discretisation.point import Point
from jaxhb._model.parameters import Parameter
from jaxhb._newton.problem import Family
from jaxhb._solutions.solver_view import SolverView


class Circle(hb.DDE):
    """The steady states lie on the circle x^2 + p^2 = 1."""

    dim = 1
    p: float = 0.0

    def rhs(self, t, x, delayed):
        return 1 - x**2 - self.p**2


def on_circle(angle):
    return Point.steady(np.array([[np.cos(angle)]])).with_parameters({"p": np.sin(angle)})


def test_the_pieces_of_an_arc_of_a_circle_are_as_long_as_they_turn():
    ends = [on_circle(0.0), on_circle(0.6)]
    tangents = [on_circle(np.pi / 2), on_circle(np.pi / 2 + 0.6)]
    arc = Arc(Metric(scale=np.ones(1)), ends, tangents)
    lengths, turns = arc.lengths_and_turns(np.linspace(0, 1, 17))
    assert turns.sum() == pytest.approx(0.6)
    assert lengths.sum() == pytest.approx(0.6, rel=2e-3)
    assert_allclose(turns, lengths, rtol=0.1)


def test_a_bending_branch_takes_fewer_rough_steps_than_it_has_points(monkeypatch):
    rest = hb.find_equilibrium(Circle(), 1.0)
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

    rest = hb.find_equilibrium(Circle(), 1.0)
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


def test_an_interpolated_singular_point_lies_where_a_solved_one_would():
    """The arc spans so much of the circle that its speed varies."""
    start = SolverView(hb.find_equilibrium(Circle(), 1.0))
    family = Family(system=start.system(), tol=1e-6, parameters=(Parameter.find(Circle(), "p"),))
    ends = [family.locate(on_circle(angle), [np.sin(angle)]) for angle in (0.0, 0.6)]
    tangents = [family.locate(on_circle(np.pi / 2 + angle), [np.cos(angle)]) for angle in (0, 0.6)]
    arc = Arc(Metric(scale=np.ones(1)), ends, tangents)
    solved = arc.solve(family, 0.3)
    interpolated = arc.solve_singular(family, 0.3)
    gap = arc.metric.norm(interpolated.point - solved.point)
    assert gap <= interpolated.error + solved.error < 1e-6
