"""What keeps a first call short: a rough first simulation, and one program for any parameter."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LbfgsInvHessProduct

import jaxhb as hb
from jaxhb._fit import curvature, objective, solvers
from jaxhb._model import pointwise
from jaxhb._model.reduction import as_system
from jaxhb._search import simulated
from jaxhb._simulation import fixed_step
from tests.support.kinds import Pendulum, UniformLogistic
from tests.support.programs import lowered_programs
from tests.support.scripts import run_script


class Hutchinson(hb.DDE):
    dim = 1
    rate: float = 1.8
    tau: float = 1.0
    harvest: float = 0.0

    def delays(self):
        return [self.tau]

    def rhs(self, t, x, delayed):
        return self.rate * x * (1 - delayed[0]) - self.harvest * x


class Rooted(Hutchinson):
    """The model has no derivative in `harvest` at zero."""

    def rhs(self, t, x, delayed):
        return self.rate * x * (1 - delayed[0]) - jnp.sqrt(self.harvest) * x


class Tabulated(Hutchinson):
    """JAX has no rule for a derivative in the first argument of the incomplete beta function."""

    def rhs(self, t, x, delayed):
        level = jax.scipy.special.betainc(1 + self.harvest, 1.0, 1.0)
        return self.rate * x * (level - delayed[0])


class Relaxation(hb.DDE):
    dim = 2
    mu: float = 200.0

    def rhs(self, t, x, delayed):
        return jnp.array([self.mu * (x[0] - x[0] ** 3 / 3 - x[1]), x[0] / self.mu])


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_a_rough_run_follows_the_integrator_in_any_unit_of_time(unit):
    model = Hutchinson(rate=1.8 / unit, tau=unit)
    ts, ys, rates = next(fixed_step.rough_runs(as_system(model), np.full((1, 1), 0.9)))
    exact = hb.simulate(model, 0.9, ts[-1])
    assert abs(exact(ts) - ys[:, 0]).max() < 2e-3
    assert_allclose(np.gradient(ys[:, 0, 0], ts)[1:-1], rates[1:-1, 0, 0], atol=0.03 / unit)


class Distributed(Hutchinson):
    rate: float = 2.6

    def delays(self):
        return [hb.Gamma(self.tau, 6.0)]


class Varying(Hutchinson):
    def delays(self, t, x, past):
        return [self.tau * (1 + 0.1 * jnp.tanh(past(self.tau * x[0] / 4)[0]))]


@pytest.mark.parametrize("kind", [Distributed, pytest.param(Varying, marks=pytest.mark.slow)])
def test_a_rough_run_reads_averages_and_lags_that_vary(kind):
    """The unit of time is far from 1, so the first step must come from the lags."""
    model = kind(rate=kind().rate / 1e3, tau=1e3)
    ts, ys, _ = next(fixed_step.rough_runs(as_system(model), np.full((1, 1), 0.9)))
    assert abs(hb.simulate(model, 0.9, ts[-1])(ts) - ys[:, 0]).max() < 5e-3


@pytest.mark.parametrize(("ceiling", "is_offered"), [(5.0, True), (1.5, False)])
def test_a_rough_run_gives_up_when_a_lag_turns_negative(ceiling, is_offered):
    """The orbit peaks between the two ceilings. The second lag acts too weakly to upset a step."""

    class Shrinking(Hutchinson):
        def delays(self, t, x, past):
            return [self.tau, 0.1 * (ceiling - x[0])]

        def rhs(self, t, x, delayed):
            return self.rate * x * (1 - delayed[0]) + 1e-6 * delayed[1]

    system = as_system(Shrinking())
    assert bool(list(fixed_step.rough_runs(system, np.full((1, 1), 0.3)))) == is_offered


def test_a_branch_with_a_kernel_compiles_nothing_for_its_harmonics_or_its_parameter():
    orbit = hb.find_orbit(UniformLogistic(), 0.5)
    hb.floquet(orbit)
    with lowered_programs() as programs:
        branch = hb.continue_orbit(orbit, "r", (1.9, 3.0), tol=1e-8)
    assert branch.ok and len({solution.harmonics for solution in branch.solutions}) > 1
    assert set(programs) <= {"jit(_averaged)", "jit(_exponents)"}  # these hold no model


ORDINARY = [
    Hutchinson(),
    hb.models.rate_ring(),
    hb.models.WilsonCowan(),
    *(
        pytest.param(model, marks=pytest.mark.slow)
        for model in (Distributed(), Varying(), Pendulum())
    ),
]


@pytest.mark.parametrize("model", ORDINARY)
def test_an_ordinary_orbit_needs_no_adaptive_integrator(model, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(simulated, "settle")
        quick = hb.find_orbit(model)
    monkeypatch.setattr(fixed_step, "applies", lambda _: False)
    careful = hb.find_orbit(model)
    assert abs(quick.period / careful.period - 1) <= quick.error + careful.error


def test_a_stiff_model_is_left_to_the_adaptive_integrator(monkeypatch):
    """The period is Dorodnitsyn's: (3 - 2 log 2) mu + 7.0143 / mu^(1/3), to 1e-4 of itself."""
    settle = mock.Mock(wraps=simulated.settle)
    monkeypatch.setattr(simulated, "settle", settle)
    orbit = hb.find_orbit(Relaxation(), [2.0, 0.0], tol=1e-4)
    assert settle.called
    assert orbit.period == pytest.approx((3 - 2 * np.log(2)) * 200 + 7.0143 / 200 ** (1 / 3), 3e-4)


def test_branches_in_other_parameters_compile_nothing():
    orbit = hb.find_orbit(Hutchinson())
    known = set(pointwise.packed_derivatives._programs)
    by_rate = hb.continue_orbit(orbit, "rate", (1.8, 1.98))
    by_tau = hb.continue_orbit(orbit, "tau", (1.0, 1.1))
    assert set(pointwise.packed_derivatives._programs) == known
    # Only the product of the two matters, once time is scaled.
    assert by_tau.periods[-1] == pytest.approx(1.1 * by_rate.periods[-1], 1e-6)


def test_the_frequency_on_a_hopf_curve_compiles_no_other_pointwise_program():
    rest = hb.find_equilibrium(Hutchinson(), 1.0)
    known = set(pointwise.packed_derivatives._programs)
    (hopf,) = hb.continue_equilibrium(rest, "tau", (0.5, 1.0)).bifurcations
    curve = hb.continue_bifurcation(hopf, {"tau": (0.5, 1.0), "rate": (1.7, 1.9)})
    assert set(pointwise.packed_derivatives._programs) == known
    assert_allclose(curve.values["tau"] * curve.values["rate"], np.pi / 2)


COUNTED_FIT = """
import sys, jax, jaxhb as hb
jax.config.update("jax_enable_x64", True)
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **__: events.append(event))
assert hb.fit(hb.find_orbit(hb.models.MackeyGlass()), "tau", hb.losses.period(3.5)).ok
print(sum("backend_compile" in event for event in events), "scipy.optimize" in sys.modules)
"""


@pytest.mark.slow
def test_a_first_fit_compiles_and_imports_little():
    programs, has_optimize = run_script(COUNTED_FIT).stdout.split()
    assert 0 < int(programs) <= 8 and has_optimize == "False"


def test_the_two_loop_recursion_is_scipys():
    steps, noise = np.random.default_rng(0).normal(size=(2, 4, 6))
    changes = steps + 0.3 * noise
    vector = np.arange(6.0)
    expected = LbfgsInvHessProduct(steps, changes).matvec(vector)
    assert_allclose(curvature._times_inverse(steps, changes, vector), expected)


@pytest.mark.parametrize("kind", [Rooted, Tabulated])
def test_a_parameter_with_no_derivative_spoils_no_other(kind):
    expected = hb.continue_orbit(hb.find_orbit(Hutchinson()), "tau", (1.0, 1.1))
    branch = hb.continue_orbit(hb.find_orbit(kind()), "tau", (1.0, 1.1))
    assert branch.ok and branch.periods[-1] == pytest.approx(expected.periods[-1], 1e-6)


@pytest.mark.parametrize("steady", [False, True])
def test_a_fit_has_the_same_gradient_by_sensitivities_as_by_the_adjoint(steady, monkeypatch):
    model = Hutchinson(harvest=0.05)
    start = hb.find_equilibrium(model, 1.0) if steady else hb.find_orbit(model)

    def loss(found):
        measure = found.state[0] if steady else found.period + found.amplitude + found(0.3)[0]
        return measure * found.model.rate

    def first_gradient():
        watched = mock.Mock(wraps=objective.Sample.of)
        with monkeypatch.context() as patch:
            patch.setattr(objective.Sample, "of", watched)
            hb.fit(start, ["rate", "tau", "harvest"], loss, max_steps=1)
        return watched.call_args_list[0].args[2]

    slopes = mock.Mock(wraps=solvers.sensitivities)
    monkeypatch.setattr(solvers, "sensitivities", slopes)
    forward = first_gradient()
    assert slopes.called
    monkeypatch.setattr(solvers, "has_host_sensitivities", lambda *_: False)
    assert_allclose(forward, first_gradient(), rtol=1e-6, atol=1e-9)
