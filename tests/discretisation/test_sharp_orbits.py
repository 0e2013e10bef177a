"""Relaxation oscillations, spikes and canards, through every verb."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import jaxhb as hb
from jaxhb._discretisation import fourier
from jaxhb._solutions.solver_view import SolverView
from tests.support.equations import Brusselator, VanDerPol, simulated_period
from tests.support.files import SAVED, assert_round_trip

slow = pytest.mark.slow


@functools.cache
def van_der_pol(mu):
    return hb.find_orbit(VanDerPol(mu))


def by_scipy(mu):
    """Measure the period of van der Pol's oscillator with SciPy's integrator."""

    def rates(t, y):
        return [y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]]

    options = {"rtol": 1e-12, "atol": 1e-14, "events": lambda t, y: y[0]}
    times = solve_ivp(rates, (0, 4.5 * mu + 20), [2, 0], "LSODA", **options).t_events[0]
    return times[-1] - times[-3]


def test_local_interpolation_is_the_fourier_series():
    random = np.random.default_rng(0)
    samples = random.normal(size=(2, 45))
    phases = random.uniform(-2, 2, 100)
    exact = fourier.evaluate(samples, phases).T
    np.testing.assert_allclose(fourier.interpolate(samples, phases), exact, atol=1e-11)
    np.testing.assert_allclose(
        samples @ fourier.cardinal_functions(45, phases).T, exact, atol=1e-11
    )


def test_a_relaxation_orbit_is_within_its_error():
    orbit = van_der_pol(100.0)
    assert abs(orbit.period / by_scipy(100.0) - 1) <= orbit.error + 1e-9
    assert SolverView(orbit).point.basis.harmonics < 200 and hb.floquet(orbit).stable
    run = hb.simulate(orbit.model, orbit(0.0), orbit.period / 4, rtol=1e-11)
    np.testing.assert_allclose(orbit(run.ts)[:, 0], run.ys[:, 0], atol=1e-3)
    assert orbit.maximum[0] == pytest.approx(-orbit.minimum[0], rel=1e-6)


def test_samples_stay_equally_spaced():
    orbit = van_der_pol(10.0)
    count = 2 * orbit.harmonics + 1
    times = orbit.period * np.arange(count) / count
    assert not SolverView(orbit).point.basis.is_even
    np.testing.assert_allclose(orbit.samples.T, orbit(times), atol=1e-9)
    plain = hb.find_orbit(orbit.model, orbit, harmonics=orbit.harmonics)
    assert SolverView(plain).point.basis.is_even
    assert plain.period == pytest.approx(orbit.period, rel=1e-7)
    np.testing.assert_allclose(plain.maximum, orbit.maximum, rtol=1e-6)


def test_a_warped_orbit_saves_and_loads(tmp_path):
    assert_round_trip(van_der_pol(10.0), VanDerPol(), tmp_path / "orbit.nc")
    loaded = hb.load(SAVED / "warped-orbit-v1.nc", VanDerPol())
    assert loaded.period == pytest.approx(by_scipy(10.0), rel=1e-7)
    run = hb.simulate(loaded.model, loaded(0.0), 15.0)
    np.testing.assert_allclose(loaded(run.ts), run.ys, atol=1e-3)


@pytest.mark.exhaustive
def test_a_warped_orbit_through_every_verb(tmp_path):
    orbit = van_der_pol(30.0)
    periods = {mu: by_scipy(mu) for mu in (27.0, 29.99, 30.01, 33.0)}

    def period(mu):
        return hb.find_orbit(VanDerPol(mu), orbit).period

    slope = (periods[30.01] - periods[29.99]) / 0.02
    assert jax.jit(jax.grad(period))(30.0) == pytest.approx(slope, rel=1e-5)
    batch = jax.vmap(lambda mu: hb.find_orbit(VanDerPol(mu), orbit))(jnp.array([29.99, 30.01]))
    assert batch.ok.all() and batch.samples.shape == (2, *orbit.samples.shape)
    for _ in range(2):  # the second resumes
        chart = hb.sweep(orbit, {"mu": [27, 33]}, checkpoint=tmp_path / "chart")
        np.testing.assert_allclose(chart.period, [periods[27], periods[33]], rtol=1e-6)
    assert chart.stable.all()
    assert hb.fit(orbit, "mu", hb.losses.period(periods[33])).model.mu == pytest.approx(
        33, rel=1e-5
    )
    branch = hb.continue_orbit(orbit, "mu", (27, 33))
    loaded = assert_round_trip(branch, VanDerPol(), tmp_path / "branch.nc")
    assert branch.ok and loaded.at(29.99)[0].period == pytest.approx(periods[29.99], rel=1e-6)


@slow
def test_two_periods_of_a_warped_orbit_become_one():
    orbit = van_der_pol(10.0)
    twice = hb.find_orbit(orbit.model, (orbit, 2 * orbit.period))
    assert twice.period == pytest.approx(orbit.period, rel=1e-6)


@slow
def test_a_sharp_orbit_with_a_delay():
    orbit = hb.find_orbit(hb.models.FiringRate(beta=1000))
    assert not SolverView(orbit).point.basis.is_even
    assert abs(orbit.period / simulated_period(orbit) - 1) <= orbit.error + 1e-9
    assert hb.floquet(orbit).stable


@slow
def test_the_brusselators_branch_reaches_its_spikes():
    rest = hb.find_equilibrium(Brusselator(), [1, 1])
    (hopf,) = hb.continue_equilibrium(rest, "a", (0.5, 6)).bifurcations
    branch = hb.switch_branch(hopf, (0.5, 6))
    assert branch.ok and branch.stable.all() and branch.end_values[1] == 0.5
    assert branch.periods[-1] == pytest.approx(32.2768507, rel=1e-6)  # SciPy's LSODA


class FitzHugh(hb.DDE):
    dim = 2
    current: float = -2.0

    def rhs(self, t, x, delayed):
        return jnp.array([x[0] - x[0] ** 3 / 3 - x[1] + self.current, 0.08 * (x[0] - 0.8 * x[1])])


@slow
def test_every_point_of_two_canards_has_its_stability():
    rest = hb.find_equilibrium(FitzHugh(), [0.1, 0.1])
    hopf = hb.continue_equilibrium(rest, "current", (-2.1, 5.1)).bifurcations[0]
    branch = hb.switch_branch(hopf, (-2.1, 5.1))
    assert branch.ok and [b.kind for b in branch.bifurcations] == ["fold", "fold"]
    assert branch.end_values == pytest.approx((-0.54371866, 0.54371866), abs=1e-7)
    assert branch.at(0.0)[0].period == pytest.approx(36.4183026, rel=1e-7)  # SciPy
    for orbit, leading in zip(branch.solutions, branch.leading[:, 0], strict=True):
        exact = 1 - np.mean(orbit.samples[0] ** 2) - 0.064  # Liouville's formula
        assert leading == pytest.approx(exact, abs=1e-6) or exact < leading < -15 / orbit.period


class Rossler(hb.DDE):
    dim = 3
    lags: tuple = ()

    def delays(self):
        return self.lags

    def rhs(self, t, x, delayed):
        return jnp.array([-x[1] - x[2], x[0] + 0.2 * x[1], 0.2 + x[2] * (x[0] - 2.5)])


def test_an_unused_delay_changes_no_exponent():
    orbit = hb.find_orbit(Rossler(), 1.0)
    small, general = (hb.floquet(hb.find_orbit(Rossler(lags), orbit)) for lags in ((), (0.1,)))
    np.testing.assert_allclose(small.multipliers[0, :2], general.multipliers[0, :2], atol=1e-6)
    trace = quad(lambda t: orbit(t)[0] - 2.3, 0, orbit.period)[0] / orbit.period
    assert small.exponents[0, :3].real.sum() == pytest.approx(trace, abs=1e-6)
