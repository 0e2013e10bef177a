"""The phase response, against kicks in a simulation and exact values, and in a file."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxhb as hb
from jaxhb._solutions.solver_view import SolverView
from jaxhb.models import FiringRate, MackeyGlass, StuartLandau, rate_ring
from tests.support.equations import ModulatedLandau
from tests.support.files import assert_round_trip

ONE_WAY = np.array([[0, 0.15, 0], [0, 0.15, 0], [0.05, 0.1, 0]])
CASES = {
    "one equation": lambda: hb.find_orbit(MackeyGlass()),
    "wave": lambda: hb.find_orbit(rate_ring(tau_inter=1.5), wave=1),
    "clusters": lambda: hb.find_orbit(
        hb.Network(FiringRate(beta=10), ONE_WAY, 0.3), clusters=[0] * 3
    ),
}


class VanDerPol(hb.DDE):
    dim = 2

    def rhs(self, t, x, delayed):
        return jnp.array([30 * (x[0] - x[0] ** 3 / 3 - x[1]), x[0] / 30])


class Landau(hb.DDE):
    """Its orbit is z = exp(2 i t), whose phase response is Z = (i - 1) z / 2."""

    dim = 1
    complex_components = (0,)

    def rhs(self, t, z, delayed):
        return (1 + 3j) * z - (1 + 1j) * abs(z) ** 2 * z


class TurningLandau(Landau):
    def symmetry(self, z):
        return 1j * z


class Rotor(hb.DDE):
    """Its angle winds once in a period, and the phase response is the reciprocal of its speed."""

    dim = 1
    angles = (0,)

    def rhs(self, t, x, delayed):
        return 1 - 0.5 * jnp.sin(x)


def assert_dataset_samples(response):
    """Check that the dataset holds Z and the orbit at its times, in a frame that does not turn."""
    data = response.to_xarray()
    times = data.time.values
    scale = np.abs(data.response.values).max()
    np.testing.assert_allclose(data.response, response(times), atol=1e-9 * scale)
    np.testing.assert_allclose(data.state, response.orbit(times), atol=1e-9)
    assert data.period == response.orbit.period and data.error == response.error


@pytest.mark.parametrize("name", CASES)
def test_a_kick_advances_the_orbit_by_the_response(name):
    orbit = CASES[name]()
    response = hb.phase_response(orbit)
    start = 0.3 * orbit.period
    kick = np.random.default_rng(0).normal(size=orbit(0.0).shape)
    end = 14 / -hb.floquet(orbit).leading.max()

    def after(size):
        def history(t):
            return orbit(start + t) + size * kick * (t >= 0)

        return np.asarray(hb.simulate(orbit.model, history, end, rtol=1e-10)(end)).ravel()

    velocity = (orbit(start + end + 1e-5) - orbit(start + end - 1e-5)).ravel() / 2e-5
    advance = (after(1e-3) - after(-1e-3)) / 2e-3 @ velocity / (velocity @ velocity)
    assert advance == pytest.approx((response(start) * kick).sum(), rel=1e-3)


@pytest.mark.slow
def test_without_delay_it_is_dual_to_the_velocity_even_on_a_sharp_orbit(tmp_path):
    orbit = hb.find_orbit(VanDerPol())
    times = np.linspace(0, orbit.period, 400)
    response = hb.phase_response(orbit)
    velocities = VanDerPol().rhs(0, orbit(times).T, None).T
    assert not SolverView(orbit).point.basis.is_even and response.ok
    assert np.asarray(response(times) * velocities).sum(axis=1) == pytest.approx(1, abs=1e-4)
    assert len(hb.plot.phase_response(response).lines) == 3
    loaded = assert_round_trip(response, VanDerPol(), tmp_path / "response.nc")
    assert_dataset_samples(loaded)


def test_that_of_a_state_which_only_turns_is_exact():
    state = hb.find_equilibrium(StuartLandau(omega=3.0, shear=1.0), [1, 0])
    times = np.linspace(0, 4, 9)
    z = state(times) @ [1, 1j]
    assert hb.phase_response(state)(times) @ [1, 1j] == pytest.approx((1j - 1) * z / 2)


def test_rest_has_none_and_a_missed_tolerance_is_reported():
    with pytest.raises(ValueError, match="no phase"):
        hb.phase_response(hb.find_equilibrium(MackeyGlass(), 0.8))
    orbit = hb.find_orbit(MackeyGlass())
    with pytest.raises(hb.SolveError, match="error of the phase response"):
        hb.phase_response(orbit, tol=1e-17)


@pytest.mark.parametrize("name", CASES)
def test_a_response_loads_back_equal_and_its_dataset_samples_it(name, tmp_path):
    response = hb.phase_response(CASES[name]())
    loaded = assert_round_trip(response, response.orbit.model, tmp_path / "response.nc")
    assert_dataset_samples(loaded)


def test_a_complex_response_is_saved(tmp_path):
    response = hb.phase_response(hb.find_orbit(Landau(), [1.0]))
    loaded = assert_round_trip(response, Landau(), tmp_path / "response.nc")
    assert_dataset_samples(loaded)
    data = loaded.to_xarray()
    np.testing.assert_allclose(data.response, (1j - 1) * data.state / 2, atol=1e-6)


def test_the_response_of_an_angle_that_winds_is_saved(tmp_path):
    response = hb.phase_response(hb.find_orbit(Rotor()))
    loaded = assert_round_trip(response, Rotor(), tmp_path / "response.nc")
    assert_dataset_samples(loaded)
    data = loaded.to_xarray()
    assert data.winding == 1
    np.testing.assert_allclose(data.response, 1 / (1 - 0.5 * np.sin(data.state)), atol=1e-6)


def test_the_response_of_a_state_that_only_turns_is_saved_in_its_frame(tmp_path):
    response = hb.phase_response(hb.find_equilibrium(TurningLandau(), [1.0]))
    loaded = assert_round_trip(response, TurningLandau(), tmp_path / "response.nc")
    np.testing.assert_allclose(loaded(0.7), (1j - 1) * loaded.orbit(0.7) / 2, atol=1e-9)
    data = loaded.to_xarray()
    assert data.response.dims == ("component",) and float(data.frame_frequency) == pytest.approx(2)
    np.testing.assert_allclose(data.response, (1j - 1) * data.state / 2, atol=1e-9)


@pytest.mark.slow
def test_the_response_of_an_orbit_that_turns_is_saved_in_its_frame(tmp_path):
    response = hb.phase_response(hb.find_orbit(ModulatedLandau(), [1.0, 1.0, 0.0]))
    loaded = assert_round_trip(response, ModulatedLandau(), tmp_path / "response.nc")
    data = loaded.to_xarray()
    times = data.time.values
    turned = data.response.values[:, 0] * np.exp(1j * float(data.frame_frequency) * times)
    assert np.abs(turned).max() > 1e-3
    np.testing.assert_allclose(turned, loaded(times)[:, 0], atol=1e-9)


def test_a_response_that_missed_its_tolerance_is_saved_with_its_status(tmp_path):
    response = hb.phase_response(hb.find_orbit(MackeyGlass()), tol=1e-17, throw=False)
    loaded = assert_round_trip(response, MackeyGlass(), tmp_path / "response.nc")
    assert loaded.result == hb.RESULTS.too_few_harmonics and loaded.orbit.ok
