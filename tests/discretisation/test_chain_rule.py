"""The chain rule through the delays, against autodiff of the whole residual."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhb as hb
from jaxhb._bifurcation.crossing import Crossing
from jaxhb._bifurcation.defining import SingularityConstraint
from jaxhb._continuation.arc import along
from jaxhb._discretisation.frame import Frame
from jaxhb._discretisation.metric import Metric
from jaxhb._discretisation.phase_conditions import in_turning_frame
from jaxhb._discretisation.point import Point
from jaxhb._discretisation.warp import warps_for
from jaxhb._discretisation.warped import Warped
from jaxhb._model.parameters import AuxiliaryUnknown, Parameter
from jaxhb._model.reduction import as_system, symmetry_of
from jaxhb._newton.evaluators import Autodiff, ChainRule
from jaxhb._newton.problem import Family
from jaxhb._newton.step import Trial, corrector_problem
from tests.support.programs import lowered_programs

slow = pytest.mark.slow


class Nested(hb.DDE):
    """The equation is neutral, and its lags depend on a parameter, the state and the past."""

    dim = 2
    p: float = 0.7

    def delays(self, t, x, past):
        inner = past(self.p + 0.2 * x[0] ** 2)
        return [1 + 0.3 * jnp.tanh(inner[1]), hb.Derivative(self.p + 0.1 * jnp.sin(x[1]))]

    def rhs(self, t, x, delayed):
        return jnp.sin(delayed[0, ::-1] * x) + self.p * delayed[1] * x - x**3


class DrivenPhase(hb.DDE):
    """The forcing period depends on the parameter, and the angle winds."""

    dim = 2
    angles = (0,)
    p: float = 0.7

    def forcing_period(self):
        return 2 * np.pi / self.p

    def delays(self):
        return [2 * self.p, hb.Derivative(0.4)]

    def rhs(self, t, x, delayed):
        pull = jnp.sin(delayed[0, 0] - self.p * t) * x[1] + 0.2 * delayed[1, 0] ** 2
        return jnp.array([1 + pull, jnp.cos(x[0]) - delayed[0, 1]])


class Averaged(hb.DDE):
    """The parameter moves a kernel of each kind, and a lag depends on the state."""

    dim = 2
    p: float = 0.7

    def delays(self, t, x, past):
        tent = hb.Kernel(lambda s: s * jnp.exp(-self.p * s), 0.2, 1 + self.p)
        varying = 1 + 0.3 * jnp.tanh(x[0])
        return [hb.Gamma(2 * self.p, 2 + self.p), hb.Uniform(self.p, 2.0), tent, varying]

    def rhs(self, t, x, delayed):
        return jnp.sin(delayed[0, ::-1] * x) + delayed[1] * delayed[2] - delayed[3] ** 3


class ForcedAverage(hb.DDE):
    """The parameter moves the forcing period, and with it the harmonics that the kernel sees."""

    dim = 1
    p: float = 0.7

    def forcing_period(self):
        return 2 * np.pi / self.p

    def delays(self):
        return [hb.Gamma(self.p, 3.0), hb.Derivative(0.4)]

    def rhs(self, t, x, delayed):
        return jnp.cos(self.p * t) * delayed[0] ** 2 + 0.2 * delayed[1] - x


def profile(system, size):
    """Make a smooth orbit that solves nothing."""
    phases = np.arange(size) / size
    offsets = np.arange(np.prod(system.shape)).reshape(*system.shape, 1)
    return Point.orbit(0.3 * np.exp(np.sin(2 * np.pi * phases + offsets)), 3.3)


def plain(system):
    return profile(system, 15)


def warped(system):
    point = profile(system, 15)
    warp = warps_for(point.phases, point.samples[0])[0]
    return point.on(Warped.by(warp, point.basis.size))


def steady(system):
    return Point.steady(plain(system).samples[..., 0])


def forced(system):
    return plain(system).in_frame(Frame(cycles=2))


def winding(system):
    return plain(system).in_frame(Frame(cycles=2, winding=((1, 0),)))


def turning(make):
    return lambda system: in_turning_frame(system, make(system), 0.013)


PAIR = np.array([[0, 0.3], [-0.2, 0.1]])
CASES = {
    "wave": (hb.models.wilson_cowan_ring(), 2, "tau_inter", plain),
    "nested and neutral": (Nested(), 0, "p", plain),
    "forced and winding": (DrivenPhase(), 0, "p", winding),
    "warped": (hb.models.MackeyGlass(), 0, "tau", warped),
    "network": (hb.Network(hb.models.FiringRate(), PAIR, 1 + PAIR), 0, "speed", plain),
    "modulated wave": (hb.models.LangKobayashi(), 0, "tau", turning(plain)),
    "turning state": (hb.models.LangKobayashi(), 0, "tau", turning(steady)),
    "steady, with lags that vary": (Nested(), 0, "p", steady),
    "kernels": (Averaged(), 0, "p", plain),
    "steady, with kernels": (Averaged(), 0, "p", steady),
    "forced, with a kernel": (ForcedAverage(), 0, "p", forced),
}
QUICK_CASES = ("wave", "nested and neutral", "forced and winding", "forced, with a kernel")


def problem_of(model, wave, name, make_point):
    """Return the corrector's problem for a step in a parameter, and the step's direction."""
    parameters = (Parameter.find(model, name),)
    system = as_system(model, symmetry_of(model, wave), parameters)
    family = Family(system=system, tol=1e-6, parameters=parameters)
    point = family.locate(make_point(system))
    heading = point.unflatten(np.cos(np.arange(len(point.flatten())) ** 2.0))
    metric = Metric(scale=np.ones(system.dim))
    trial = dataclasses.replace(Trial.at(point), held_at=None, heading=heading, metric=metric)
    return corrector_problem(family, trial, point.basis), heading.flatten()


@pytest.mark.parametrize(
    "case", [name if name in QUICK_CASES else pytest.param(name, marks=slow) for name in CASES]
)
def test_the_chain_rule_gives_what_autodiff_of_the_whole_residual_gives(case):
    assert_alike(*problem_of(*CASES[case]))


def assert_alike(problem, tangent):
    """Compare the residuals, derivatives and limits of both evaluators, near the start."""
    vector = problem.start.flatten() + 1e-3 * tangent

    def everything(evaluator):
        limits = evaluator.limits(problem.start, np.ones(problem.family.system.dim))
        equation, *borders = evaluator.blocks(vector)
        # Rounding decides where a smooth kernel's table is split, so its transform is compared.
        transforms = [density.transform(1j * np.arange(5)) for density in equation.past.densities]
        past = dataclasses.replace(equation.past, densities=transforms)
        blocks = dataclasses.replace(equation, past=past), borders
        results = evaluator.residuals(vector, tangent[None]), blocks
        return jax.tree.leaves([results, np.array(limits, float)])

    pairs = zip(everything(ChainRule(problem)), everything(Autodiff(problem)), strict=True)
    for actual, reference in pairs:
        size = np.abs(reference[np.isfinite(reference)]).max(initial=0)
        np.testing.assert_allclose(actual, reference, rtol=0, atol=1e-10 * size + 1e-14)


@pytest.mark.exhaustive
def test_the_chain_rule_gives_the_same_with_the_constraint_of_a_torus():
    problem, _ = problem_of(*CASES["nested and neutral"])
    family = problem.family
    system = family.system
    crossing = Crossing(mode=np.int64(0), scale=np.ones(2), time=3.3, half_turns=None, deflated=1)
    parameters = (AuxiliaryUnknown("angle"), *family.parameters, AuxiliaryUnknown("spare"))
    family = Family(
        system=system,
        tol=1e-6,
        parameters=parameters,
        constraint=SingularityConstraint(crossing=crossing),
    )
    point = family.locate(plain(system), np.array([0.9, 0.7, 0.0]))
    tangent = np.cos(np.arange(len(point.flatten())) ** 2.0)
    trial = along(
        Metric(scale=np.ones(2)), point, point.stack([]), np.zeros(0), point.unflatten(tangent)
    )
    assert_alike(corrector_problem(family, trial, point.basis), tangent)


def test_more_harmonics_compile_nothing():
    orbit = hb.find_orbit(hb.models.MackeyGlass())
    hb.floquet(orbit)
    with lowered_programs() as programs:
        for harmonics in (31, 53, 140):
            assert hb.floquet(hb.find_orbit(orbit.model, orbit, harmonics=harmonics)).stable
        assert not programs
        jax.jit(lambda x: x + 1)(1.0)
        assert programs
