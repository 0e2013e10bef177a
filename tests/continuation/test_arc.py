"""An arc between two points measures, solves and interpolates as the branch itself would."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhb as hb
from jaxhb._continuation.arc import Arc
from jaxhb._discretisation.metric import Metric
from jaxhb._discretisation.point import Point
from jaxhb._model.parameters import Parameter
from jaxhb._newton.problem import Family
from jaxhb._solutions.solver_view import SolverView
from tests.support.bifurcating import SteadyCircle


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


def test_an_interpolated_singular_point_lies_where_a_solved_one_would():
    """The arc spans so much of the circle that its speed varies."""
    start = SolverView(hb.find_equilibrium(SteadyCircle(), 1.0))
    family = Family(
        system=start.system(), tol=1e-6, parameters=(Parameter.find(SteadyCircle(), "p"),)
    )
    ends = [family.locate(on_circle(angle), [np.sin(angle)]) for angle in (0.0, 0.6)]
    tangents = [family.locate(on_circle(np.pi / 2 + angle), [np.cos(angle)]) for angle in (0, 0.6)]
    arc = Arc(Metric(scale=np.ones(1)), ends, tangents)
    solved = arc.solve(family, 0.3)
    interpolated = arc.solve_singular(family, 0.3)
    gap = arc.metric.norm(interpolated.point - solved.point)
    assert gap <= interpolated.error + solved.error < 1e-6
