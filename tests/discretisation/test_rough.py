"""Orbits with jumps in their forcing, kinks in their equations or sharp fronts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import jaxhb as hb
from jaxhb._solutions.solver_view import SolverView

slow = pytest.mark.slow
exhaustive = pytest.mark.exhaustive


class Dosed(hb.DDE):
    """Ten units are given in each day, over a short time."""

    dim = 1
    duration: float = 1 / 12
    tau: float = 1.0

    def forcing_period(self):
        return 24.0

    def delays(self):
        return [self.tau]

    def rhs(self, t, x, delayed):
        is_on = (t % 24 > 6) & (t % 24 < 6 + self.duration)
        return jnp.where(is_on, 10 / self.duration, 0.0) + 1 - 0.1 * x - 0.1 * delayed[0]


def exact_dosed(t, duration=1 / 12, tau=1.0):
    """Return the exact orbit: a closed form for no delay, plus a series that converges fast."""

    def undelayed(t):
        since = (t - 6) % 24
        earlier = np.exp(-0.1 * since) * np.expm1(0.1 * duration) / np.expm1(2.4)
        now = np.exp(-0.1 * (since - duration).clip(min=0)) - np.exp(-0.1 * since)
        return 100 / duration * (now + earlier)

    s = 2j * np.pi * np.arange(1, 100_000) / 24
    dose = 10 / (24 * duration) * np.exp(-6 * s) * -np.expm1(-s * duration) / s
    remainder = dose / (s + 0.1 + 0.1 * np.exp(-s * tau)) - dose / (s + 0.1)
    return 85 / 12 - 100 / 24 + undelayed(t) + 2 * (np.exp(np.outer(t, s)) @ remainder).real


TIMES = np.array([0.0, 5.999, 6.0, 6.04, 6 + 1 / 12, 6.5, 7.0, 7.05, 8.02, 15.0])


@pytest.fixture(scope="module")
def dosed():
    return hb.find_orbit(Dosed())


def test_a_square_dose_gets_its_orbit(dosed):
    error = abs(dosed(TIMES)[:, 0] - exact_dosed(TIMES)).max() / dosed.amplitude
    assert error <= dosed.error <= 1e-6


def test_a_square_dose_gets_its_exponents(dosed):
    spectrum = hb.floquet(dosed, count=1)
    exact = lambertw(-0.1 * np.exp(0.1)).real - 0.1
    assert abs(spectrum.leading[0] - exact) <= spectrum.error <= 1e-6


def test_an_orbit_with_breaks_is_saved_whole(dosed, tmp_path):
    hb.save(tmp_path / "dosed.nc", dosed)
    assert np.array_equal(hb.load(tmp_path / "dosed.nc", model=Dosed())(TIMES), dosed(TIMES))


def test_an_orbit_is_the_guess_for_another_dose_and_delay(dosed):
    other = hb.find_orbit(Dosed(duration=3.0, tau=2.5), dosed)
    error = abs(other(TIMES)[:, 0] - exact_dosed(TIMES, 3.0, 2.5)).max() / other.amplitude
    assert error <= other.error <= 1e-6


@slow
def test_the_derivative_in_the_time_of_a_switch(dosed):
    slope = jax.grad(lambda duration: hb.find_orbit(Dosed(duration), dosed)(15.0)[0])(1 / 12)
    later, earlier = (exact_dosed(TIMES[-1:], 1 / 12 + step)[0] for step in (1e-4, -1e-4))
    assert slope == pytest.approx((later - earlier) / 2e-4, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "end"),
    [pytest.param("tau", 1.3, marks=slow), pytest.param("duration", 1.5, marks=exhaustive)],
)
def test_a_branch_takes_its_breaks_along(dosed, name, end):
    start = getattr(Dosed(), name)
    last = hb.continue_orbit(dosed, name, (start, end)).solutions[-1]
    assert getattr(last.model, name) == pytest.approx(end)
    assert abs(last(TIMES)[:, 0] - exact_dosed(TIMES, **{name: end})).max() <= 1e-6 * last.amplitude


class Fished(hb.DDE):
    """Prey are harvested for a part of each year."""

    dim = 2

    def forcing_period(self):
        return 5.0

    def rhs(self, t, x, delayed):
        harvest = jnp.where(t % 5 < 0.4, 2.0, 0.0)
        return jnp.array([x[0] * (1 - x[0] - x[1] - harvest), x[1] * (2 * x[0] - 0.6)])


@slow
def test_a_season_agrees_with_integration_from_switch_to_switch():
    def after_a_year(x):
        for harvest, time in ((2.0, 0.4), (0.0, 4.6)):
            rates = lambda t, x: [x[0] * (1 - x[0] - x[1] - harvest), x[1] * (2 * x[0] - 0.6)]  # noqa: B023, E731
            x = solve_ivp(rates, (0, time), x, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
        return x

    orbit = hb.find_orbit(Fished(), [0.3, 0.5])
    start = orbit(0.0)
    assert abs(after_a_year(start) - start).max() < 1e-6
    columns = [after_a_year(start + e) - after_a_year(start - e) for e in 1e-5 * np.eye(2)]
    exact = np.log(abs(np.linalg.eigvals(np.array(columns) / 2e-5))).max() / 5
    assert hb.floquet(orbit).leading[0] == pytest.approx(exact, abs=1e-6)


class Culled(hb.DDE):
    """The orbit takes two seasons. With a fixed delay, samples read exactly at other samples."""

    dim = 1

    def forcing_period(self):
        return 2.0

    def delays(self):
        return [1.0]

    def rhs(self, t, x, delayed):
        return 1.85 * x * (1 - delayed[0]) - jnp.where(t % 2 < 0.3, 0.8, 0.0) * x


class CulledWithVaryingDelay(Culled):
    def delays(self, t, x, past):
        return [0.5 + 0.2 * jnp.tanh(x[0])]


@exhaustive
@pytest.mark.parametrize("model", [Culled(), CulledWithVaryingDelay()])
def test_a_culled_orbit_is_one_of_the_simulation(model):
    orbit = hb.find_orbit(model, 1.0)
    times = np.linspace(0, orbit.period, 77)
    run = hb.simulate(model, orbit.__call__, orbit.period, rtol=1e-10, atol=1e-11)
    assert abs(run(times) - orbit(times)).max() <= 1e-6 * orbit.amplitude
    assert SolverView(orbit).point.basis.has_breaks and hb.floquet(orbit).stable


class Seesaw(hb.DDE):
    """The orbit x = cos t, y = sin t drives copies of z' = |x| - z, whose harmonics fall slowly."""

    dim = 6

    def rhs(self, t, x, delayed):
        growth = 1 - x[0] ** 2 - x[1] ** 2
        circle = jnp.array([growth * x[0] - x[1], growth * x[1] + x[0]])
        return jnp.concatenate([circle, abs(x[0]) - x[2:]])


@slow
def test_a_kink_in_the_state_is_not_chased_and_its_error_is_honest():
    def guess(t):
        return np.array([np.cos(t), np.sin(t), *[0.6 + 0.2 * np.cos(2 * t - 1)] * 4])

    orbit = hb.find_orbit(Seesaw(), (guess, 2 * np.pi))
    assert SolverView(orbit).point.basis.harmonics <= 187
    assert abs(orbit.period / (2 * np.pi) - 1) <= orbit.error
    states = orbit(np.linspace(0, orbit.period, 501))
    angles = np.arctan2(states[:, 1], states[:, 0])
    k = np.arange(1, 5000)
    amplitudes = 4 / np.pi * (-1.0) ** (k + 1) / (4 * k**2 - 1) / (1 + 2j * k)
    exact = 2 / np.pi + (np.exp(2j * np.outer(angles, k)) @ amplitudes).real
    assert abs(states[:, 2] - exact).max() <= orbit.profile_error * np.ptp(exact)


class Circle(hb.DDE):
    dim = 2

    def rhs(self, t, x, delayed):
        return (1 - x @ x) * x + jnp.array([-x[1], x[0]])


@pytest.mark.parametrize(("period", "ripple"), [(1.002, 0.0), (1.0, 0.01)])
def test_a_rough_guess_leaves_no_surplus_of_harmonics(period, ripple):
    def guess(t):
        return np.array([np.cos(t) + ripple * np.cos(150 * t), np.sin(t)])

    assert hb.find_orbit(Circle(), (guess, 2 * np.pi * period)).harmonics == 22
