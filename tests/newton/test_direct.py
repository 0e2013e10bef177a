"""What runs in NumPy agrees with the same method as a program, and two levels with one LU."""

from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhb as hb
from jaxhb._discretisation import chain_rule
from jaxhb._model.parameters import Parameter
from jaxhb._newton import newton
from jaxhb._newton.dense import Dense
from jaxhb._newton.evaluators import evaluator_of
from jaxhb._newton.problem import Family
from jaxhb._newton.step import Trial, corrector_problem
from jaxhb._newton.two_level import TwoLevel, TwoLevelThresholds
from jaxhb._numerics.batching import map_on_host
from jaxhb._solutions.solver_view import SolverView
from jaxhb._spectra.monodromy import direct, solver
from tests.support import kinds

RATE = hb.models.FiringRate(beta=10, tau=2.0)
TRIANGLE = hb.Network(
    hb.models.FiringRate(beta=10, tau=[2.0, 2.01, 2.02]),
    [[0, 0.1, 0.05], [0.1, 0, 0], [0, 0.15, 0]],
    [[0, 0.02, 0.5], [0.0, 0, 0], [0, 3.0, 0]],
)


class Saturating(hb.models.FiringRate):
    def coupling(self, own, other):
        return other[0] / (1 + 0.1 * (other[0] - own[0]) ** 2)


class Averaging(hb.models.FiringRate):
    """This node reads its own past in three ways, each of which has its own kind of stencil."""

    def delays(self):
        return [self.tau, hb.Uniform(0.0, 1.0), hb.Derivative(0.5)]

    def rhs(self, t, x, delayed, drive):
        return super().rhs(t, x, delayed, drive - 0.1 * delayed[1]) + 0.05 * delayed[2]


class Hurried(Saturating):
    def delays(self, t, x, past):
        return [self.tau - 0.2 * x[0]]


def triangle_of(node):
    return hb.Network(node(beta=10, tau=[2.0, 2.01, 2.02]), TRIANGLE.weights, TRIANGLE.delays)


def case(name, *arguments, slow=True, **options):
    return pytest.param(arguments, options, id=name, marks=[pytest.mark.slow] if slow else [])


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        case("delays within a cell, between nodes", TRIANGLE, slow=False),
        case("wave", hb.models.rate_ring(tau_inter=1.5), wave=1),
        case("many one-way edges", hb.Ring(Saturating(tau=2.0), -np.linspace(0, 0.02, 30), 0.01)),
        case("few one-way edges", hb.Ring(RATE, [0, -0.1, 0.05, 0, 0], 0.7)),
        case("edges within a cell, on a ring", hb.Ring(RATE, [0, -0.1, 0.05, 0, 0], 0.02)),
        case("a wave of kernels", hb.Ring(Averaging(beta=10), [0, -0.2, -0.2], 0.05), wave=1),
        case("a network of kernels", triangle_of(Averaging)),
        case("a network of lags that vary", triangle_of(Hurried)),
        case("nested lags", kinds.Nested(), 0.5),
        case("kernel of a function", kinds.Saturating(), 0.5),
        case("neutral", kinds.NeutralLogistic(), 0.5),
    ],
)
def test_both_operators_have_the_same_exponents(arguments, options, monkeypatch):
    orbit = hb.find_orbit(*arguments, **options)
    with monkeypatch.context() as patch:
        patch.delattr(solver, "_compiled_exponents")
        in_numpy = hb.floquet(orbit, count=2)
    monkeypatch.setattr(direct, "suits", lambda *_: False)
    monkeypatch.delattr(solver, "_direct_exponents")
    compiled = hb.floquet(orbit, count=2)
    assert in_numpy.resolved.all()
    gap = abs(in_numpy.exponents - compiled.exponents).max()
    assert gap <= in_numpy.error + compiled.error < 2e-6


def test_a_sweep_does_not_underrate_the_blocks_of_a_star(monkeypatch):
    """Every node of the operator has as many slots as the hub."""
    weights = np.zeros((12, 12))
    weights[0, 1:] = weights[1:, 0] = 0.01
    weights[0] /= 11
    suits = mock.Mock(wraps=direct.suits)
    monkeypatch.setattr(direct, "suits", suits)
    hb.floquet(hb.find_orbit(hb.Network(RATE, weights, 0.01), clusters=range(12)), count=1)
    equation, mesh = suits.call_args.args
    monkeypatch.setattr(direct, "_MOST_WORK", np.inf)
    monkeypatch.setattr(direct, "_MOST_SUMMED_BLOCKS", direct._Work.of(equation, mesh).blocks - 1)
    assert not direct.always_suits(equation.graph, 1, mesh)


def test_newtons_method_as_a_program_keeps_its_answer(monkeypatch):
    guess = hb.find_orbit(hb.models.MackeyGlass())
    first = hb.find_orbit(hb.models.MackeyGlass(tau=1.1), guess)
    monkeypatch.setattr(chain_rule, "applies", lambda *_: False)  # as for a model with a kernel
    monkeypatch.setattr(newton, "_repays_compiling", lambda _: True)
    monkeypatch.delattr(newton, "_small_newton")
    program = mock.Mock(wraps=newton._compiled_newton)
    monkeypatch.setattr(newton, "_compiled_newton", program)
    later = hb.find_orbit(first.model, guess)
    assert program.called
    assert later.period == pytest.approx(first.period, rel=1e-12)
    assert later.error == pytest.approx(first.error, rel=0.1)


@pytest.mark.parametrize("tau", [1.0, 0.47083])
def test_two_levels_give_the_orbit_of_the_whole_matrix(tau, monkeypatch):
    """Beside the Hopf point at 0.47082 the matrix is nearly singular."""
    branch = hb.continue_orbit(hb.find_orbit(hb.models.MackeyGlass()), "tau", (0.47083, 1.0))
    (orbit,) = branch.at(tau)
    with monkeypatch.context() as patch:
        patch.delattr(Dense, "factorise")
        finer = hb.find_orbit(orbit.model, orbit, harmonics=312, tol=1e-9)
    assert abs(finer.period / orbit.period - 1) <= orbit.error + finer.error


def _jacobians(model, name, thresholds, **options):
    """Return the two-level and the dense Jacobian of an orbit, with one named parameter."""
    orbit = hb.find_orbit(model, **options)
    point = SolverView(hb.find_orbit(model, orbit, harmonics=67, throw=False)).point
    parameter = Parameter.find(model, name)
    family = Family(system=SolverView(orbit).system(), tol=1e-6, parameters=(parameter,))
    problem = corrector_problem(family, Trial.at(family.locate(point)), point.basis)
    evaluator = evaluator_of(problem)
    vector = problem.start.flatten()
    return TwoLevel(evaluator, vector, thresholds), Dense(evaluator, vector)


@pytest.mark.parametrize(
    ("model", "name", "options"),
    [
        (hb.models.MackeyGlass(), "tau", {}),
        (hb.models.rate_ring(), "tau_inter", {}),
        (hb.models.rate_ring(), "tau_inter", {"clusters": range(7)}),
    ],
    ids=["one equation", "pooled edges", "seven nodes"],
)
def test_two_levels_solve_as_the_whole_matrix_does(model, name, options):
    thresholds = TwoLevelThresholds(unknowns_of_a_row=1)
    two_level, whole = _jacobians(model, name, thresholds, **options)
    sides = np.random.default_rng(0).normal(size=(2, len(whole.vector)))
    expected, _ = whole.solve(sides, 0.0)
    steps, _ = two_level.solve(sides, 1e-5)
    assert abs(steps - expected).max() < 1e-4 * abs(expected).max()
    assert not two_level.is_whole
    assert two_level.orientation() == whole.orientation()


def test_two_levels_give_way_where_the_low_harmonics_do_not_suffice():
    thresholds = TwoLevelThresholds(unknowns_of_a_row=1, low_harmonics=2)
    two_level, whole = _jacobians(hb.models.wilson_cowan_ring(), "tau_inter", thresholds)
    assert not two_level.is_whole
    side = np.random.default_rng(0).normal(size=len(whole.vector))
    assert_allclose(two_level.solve_one(side, 1e-5), whole.solve_one(side, 0.0))
    assert two_level.is_whole


def test_in_a_batch_only_the_points_that_need_it_take_the_whole_matrix():
    models = [hb.models.MackeyGlass(tau=0.48), hb.models.MackeyGlass(tau=0.48, n=40.0)]
    orbits = [hb.find_orbit(model, harmonics=67, throw=False) for model in models]
    parameter = Parameter.find(models[0], "n")
    family = Family(system=SolverView(orbits[0]).system(), tol=1e-6, parameters=(parameter,))
    points = [family.locate(SolverView(orbit).point, [orbit.model.n]) for orbit in orbits]
    side = np.random.default_rng(0).normal(size=len(points[0].flatten()))
    thresholds = TwoLevelThresholds(unknowns_of_a_row=1, low_harmonics=2)

    def solve(point):
        evaluator = evaluator_of(corrector_problem(family, Trial.at(point), point.basis))
        jacobians = (
            TwoLevel(evaluator, point.flatten(), thresholds),
            Dense(evaluator, point.flatten()),
        )
        return [(each.solve_one(side, 1e-3), each.orientation()) for each in jacobians]

    results = map_on_host(solve, points)
    misses = [abs(step - exact).max() / abs(exact).max() for (step, _), (exact, _) in results]
    assert 1e-9 < misses[0] < 1e-2 and misses[1] < 1e-12
    assert all(sign == exact_sign for (_, sign), (_, exact_sign) in results)
