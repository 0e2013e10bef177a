"""Sweeps against exact orbits and against point-by-point solves."""

import itertools
import tracemalloc
from unittest import mock

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxhb as hb
from jaxhb._newton import adaptive
from jaxhb._runtime import batches
from jaxhb._solutions.solver_view import SolverView
from jaxhb._sweep import assess
from jaxhb._sweep.spectra import QueueRules
from jaxhb._sweep.sweep import SweepSettings, sweep_with
from jaxhb._sweep.table import bytes_per_point
from tests.support.reference import REFERENCE
from tests.support.sweeps import RING_GRID, Circles, assert_exact, assert_same, circle, ring_orbit


def assert_point_by_point(orbit, grid):
    """Sweep, check each point against a solve of its own, and return the chart."""
    chart = hb.sweep(orbit, grid)
    assert chart.ok.all()
    for values in itertools.product(*grid.values()):
        where = dict(zip(grid, values, strict=True))
        single = hb.find_orbit(hb.with_parameters(orbit.model, where), orbit)
        spectrum = hb.floquet(single, count=2)
        point = chart.sel(where)
        np.testing.assert_allclose(point.period, single.period, rtol=2e-6)
        np.testing.assert_allclose(point.amplitude, single.amplitude, rtol=1e-5)
        np.testing.assert_allclose(point.leading, spectrum.leading, rtol=0, atol=2e-6)
        assert point.stable == spectrum.stable
    return chart


def test_equals_point_by_point_solves_and_the_reference():
    chart = assert_point_by_point(ring_orbit(), RING_GRID)
    assert chart.leading.dims == ("tau_inter", "node.beta", "mode")
    for known in REFERENCE["rate_ring"]["orbits"]:
        point = chart.sel({"tau_inter": known["tau_inter"], "node.beta": 10})
        assert abs(point.period / known["period"] - 1) < 1e-6
        np.testing.assert_allclose(point.leading[:4], known["leading"], rtol=0, atol=1e-6)


@pytest.mark.slow
def test_a_coarse_grid_far_away_stays_on_its_branch():
    assert_exact(hb.sweep(circle(), {"mu": [5.0, 7.0, 9.0], "b": [-2.0, 0.0]}))
    random = np.random.default_rng(0)
    for _ in range(10):
        grid = {"mu": random.uniform(0.1, 8, 2), "b": random.uniform(-2, 1.5, 2)}
        assert_exact(hb.sweep(circle(), grid))


@pytest.mark.slow
def test_marks_a_region_with_no_orbit_and_flows_round_it():
    chart = hb.sweep(circle(), {"mu": np.linspace(-0.9, 1.1, 9), "b": np.linspace(-1.1, 2.4, 8)})
    assert_exact(chart)
    # Neither can be reached along mu at the first orbit's b, nor along b at its mu.
    assert chart.ok[0, -1] and not chart.ok[0, 0]
    assert chart.result[3, 0] == hb.RESULTS.steady_state
    assert "dies out" in chart.reason[3, 0].item()
    assert chart.result[0, -2] == hb.RESULTS.successful
    assert chart.result[0, -3] == hb.RESULTS.orbit_lost


@pytest.mark.slow
def test_comes_close_to_a_hopf_point_and_to_a_fold():
    assert_exact(hb.sweep(circle(), {"mu": [-1e-4, 1e-4, 1.0], "b": [-1.0]}))
    assert_exact(hb.sweep(circle(), {"mu": [-1.0001, -0.9999, 1.0], "b": [2.0]}))


@pytest.mark.slow
def test_enters_a_grid_whose_nearest_point_has_no_orbit():
    assert_exact(hb.sweep(circle(), {"mu": [-0.9, -0.8], "b": [0.0, 1.0, 2.5]}))
    assert_exact(hb.sweep(circle(), {"mu": [-3.0, -2.5], "b": [0.0]}))


def test_keeps_the_order_and_the_repeats_of_a_grid():
    grid = {"mu": [2.0, 0.5, 1.5, 0.5], "b": np.array([0.5, 0.0, -0.5])}
    chart = hb.sweep(circle(), grid)
    np.testing.assert_array_equal(chart.mu, grid["mu"])
    assert_exact(chart)


@pytest.mark.slow
def test_the_size_of_a_batch_changes_nothing(monkeypatch):
    grid = {"mu": np.linspace(-0.4, 1, 4), "b": np.linspace(-1, 1.5, 4)}
    whole = hb.sweep(circle(), grid)
    together = batches._answers

    def one_by_one(program, path, arguments, budget):
        return [together(program, path, [argument], budget)[0] for argument in arguments]

    watched = mock.Mock(side_effect=one_by_one)
    monkeypatch.setattr(batches, "_answers", watched)
    assert_same(hb.sweep(circle(), grid), whole)
    assert max(len(call.args[2]) for call in watched.call_args_list) > 1


def test_batches_fit_the_memory_budget():
    for platform in ("cpu", "gpu"):
        budget = batches.Budget(memory=1e7, rules=batches.BatchRules(platform=platform))
        assert [budget.device_batch(size) for size in (1e6, 4e6, 1e8)] == [8, 2, 1]
    with pytest.raises(ValueError, match=r"One point needs .* Raise `memory`"):
        hb.sweep(circle(), {"mu": [1.0]}, memory=1000)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"nu": [1.0]}, "no parameter 'nu'.*mu, b"),
        ({"label": [1.0]}, "not numeric"),
        ({}, "empty"),
        ({"mu": []}, "empty"),
        ({"mu": 1.0}, "one row"),
        ({"mu": np.ones((2, 2))}, "one row"),
        ({"mu": ["1"]}, "real numbers"),
        ({"mu": [1j]}, "real numbers"),
        ({"mu": [1.0, np.nan]}, "finite"),
        ({"mu": range(10**12)}, "GB of memory"),
        (dict.fromkeys(["mu", "b", "omega"], np.arange(10**5)), "100000 x 100000 x 100000.*memory"),
    ],
)
def test_refuses_a_bad_grid(grid, message):
    with pytest.raises(ValueError, match=message):
        hb.sweep(circle(), grid)


def test_refuses_other_bad_input():
    grid = {"mu": [1.0]}
    with pytest.raises(TypeError, match="find_orbit"):
        hb.sweep(Circles(), grid)
    with pytest.raises(TypeError, match="dict"):
        hb.sweep(circle(), ["mu"])
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda: hb.sweep(circle(), grid))()
    with pytest.raises(ValueError, match="`tol`"):
        hb.sweep(circle(), grid, tol=0)
    with pytest.raises(ValueError, match="`memory`"):
        hb.sweep(circle(), grid, memory="2GB")
    with pytest.raises(ValueError, match="Name one entry"):
        hb.sweep(ring_orbit(), {"weights": [1.0]})
    with pytest.raises(ValueError, match="one parameter"):
        hb.sweep(ring_orbit(), {"weights[1]": [1.0], "weights[-6]": [1.0]})
    lost = eqx.tree_at(
        lambda orbit: SolverView(orbit).solution.code, circle(), hb.RESULTS.newton_failed
    )
    with pytest.raises(ValueError, match="no orbit to start from"):
        hb.sweep(lost, grid)


@pytest.mark.slow
def test_integer_parameters_and_three_axes():
    chart = hb.sweep(circle(), {"omega": range(1, 4), "mu": [1, 2], "b": np.array([0, 1])})
    assert chart.omega.dtype.kind == "i"
    assert_exact(chart)


@pytest.mark.exhaustive
def test_vectorised_batches_agree_and_a_failure_spoils_no_neighbour(monkeypatch):
    rules = batches.BatchRules(platform="gpu", repays_compiling=0, repays_launch=0)
    grid = {"mu": [-0.4, 0.3, 1.0, 3.0], "b": [-1.0, 0.0, 1.5]}
    solve = mock.Mock(wraps=batches.solve_batch)
    monkeypatch.setattr(batches, "solve_batch", solve)
    assert_exact(sweep_with(SweepSettings(batches=rules), circle(), grid))
    assert {call.args[-1] for call in solve.call_args_list} == {True}


@pytest.mark.slow
def test_sharper_orbits_get_more_harmonics():
    assert_point_by_point(ring_orbit(), {"tau_inter": [1.0, 2.0], "node.beta": [10.0, 14.0, 30.0]})


@pytest.mark.slow
def test_a_point_that_outgrows_its_batches_is_solved_alone(monkeypatch):
    expected = hb.sweep(ring_orbit(), RING_GRID)
    no_batches = SweepSettings(queue=QueueRules(most_batches=0))
    alone = mock.Mock(wraps=assess._assess_alone)
    monkeypatch.setattr(assess, "_assess_alone", alone)
    assert_same(sweep_with(no_batches, ring_orbit(), RING_GRID), expected, atol=1e-6)
    assert alone.call_count >= expected.ok.sum()


@pytest.mark.slow
def test_a_long_delay_gets_a_longer_history_and_a_negative_one_is_marked():
    chart = hb.sweep(circle(), {"lag": [-1.0, 0.0, 10.0, 40.0]})
    assert chart.result[0] == hb.RESULTS.invalid_delay
    assert_exact(chart.isel(lag=slice(1, None)))


@pytest.mark.slow
def test_stops_where_the_ring_branch_joins_another():
    end = REFERENCE["rate_ring"]["branch_end"]["value"]
    hopf = REFERENCE["rate_ring"]["hopf"]["value"]
    values = np.array([0.2, hopf - 1e-3, hopf + 1e-3, 2.0, end - 1e-2, end + 1e-2, 4.0])
    chart = hb.sweep(ring_orbit(), {"tau_inter": values})
    np.testing.assert_array_equal(chart.ok, (hopf < values) & (values < end))


@pytest.mark.slow
def test_waves():
    known = REFERENCE["rate_ring"]["waves"]["points"][0]
    wave = hb.find_orbit(hb.models.rate_ring(tau_inter=known["tau_inter"]), wave=known["wave"])
    chart = assert_point_by_point(wave, {"tau_inter": [1.0, 1.5, 2.2]})
    assert chart.stable.values.tolist() == [False, True, True]
    assert abs(chart.leading.sel(tau_inter=1.5).max() - known["leading"]) < 1e-6


@pytest.mark.slow
def test_a_weight_may_break_the_mirror_symmetry():
    assert_point_by_point(ring_orbit(), {"weights[1]": [-0.45, -0.3]})


@pytest.mark.slow
def test_a_ring_as_a_network_has_the_largest_exponent_of_its_modes():
    ring = hb.sweep(ring_orbit(), {"tau_inter": [1.0, 1.2, 1.4]})
    orbit = hb.find_orbit(hb.models.rate_ring().to_network(), ring_orbit())
    network = hb.sweep(orbit, {"speed": 1 / ring.tau_inter.values})
    np.testing.assert_allclose(network.period, ring.period, rtol=2e-6)
    np.testing.assert_allclose(network.leading[:, 0], ring.leading.max("mode"), rtol=0, atol=2e-6)
    np.testing.assert_array_equal(network.stable, ring.stable)


@pytest.mark.slow
def test_a_parameter_may_be_named_like_a_result():
    class Clock(Circles):
        period: float = 2 * np.pi

        def rhs(self, t, x, delayed):
            return super().rhs(t, x, delayed) * 2 * np.pi / self.period

    chart = hb.sweep(hb.find_orbit(Clock(), circle()), {"period": [1e-2, 5.0, 1e3]})
    np.testing.assert_allclose(chart.period, chart["model.period"], rtol=1e-6)


@pytest.mark.exhaustive
def test_memory_grows_only_by_the_result():
    def peak(rows):
        grid = {"mu": np.linspace(1, 2, rows), "b": np.linspace(0, 1, 16)}
        tracemalloc.start()
        hb.sweep(circle(), grid)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    peak(20)
    # Keeping every orbit would take several kilobytes a point.
    assert peak(200) - peak(20) < 180 * 16 * bytes_per_point(1) + 2e6


def test_the_errors_cover_exponents_that_are_ill_conditioned():
    """Here the leading exponent of mode 0 is near another, and Arnoldi's method sets its error."""
    grid = {"tau_inter": [1.35], "node.beta": np.linspace(14, 16, 32)}
    chart = hb.sweep(ring_orbit(), grid)
    finer = hb.sweep(ring_orbit(), grid, tol=1e-11)
    assert (abs(chart.leading - finer.leading) <= chart.error + finer.error).all()


def test_a_walk_solves_no_stop_twice_and_only_its_last_exactly(monkeypatch):
    orbit = ring_orbit()
    attempts = mock.Mock(wraps=adaptive.attempts)
    monkeypatch.setattr(adaptive, "attempts", attempts)
    chart = hb.sweep(orbit, {"tau_inter": [2.0]})
    trials = [trial for call in attempts.call_args_list for trial in call.args[1]]
    steps = [trial for trial in trials if trial.lengths.any()]
    starts_and_ends = {(step.origin.last_parameter, step.held_at[0]) for step in steps}
    assert len(starts_and_ends) == len(steps) > 2
    assert all(bool(step.sufficient) == (step.held_at[0] != 2) for step in steps)
    alone = hb.find_orbit(hb.models.rate_ring(tau_inter=2.0), orbit, tol=1e-10)
    assert abs(chart.period.item() / alone.period - 1) <= chart.error.item() + alone.error
