"""A batch on the host gives each point what it would get alone."""

import subprocess
import sys
from unittest import mock

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import jaxhb as hb
from jaxhb._continuation import arc, follow, locating, spectra, survey
from jaxhb._newton import newton
from jaxhb._numerics import batching, dense, host_batch
from jaxhb._numerics import compile as compiling
from jaxhb._numerics.arrays import backend, cond, map_rows, segment_sum, uneven_loop, while_loop
from jaxhb._numerics.lu import LU
from jaxhb._runtime import batches
from jaxhb._spectra.monodromy import solver
from jaxhb._sweep.sweep import SweepSettings, sweep_with
from tests.support import kinds
from tests.support.sweeps import ALWAYS_COMPILED

RANDOM = np.random.default_rng(0)
# The points are as many as the rows and the columns, so that a misplaced axis is still valid.
CUBES = list(RANDOM.normal(size=(3, 3, 3, 3)))
PLAIN = RANDOM.normal(size=(3, 3))
PLACES = np.array([2, 0, 0])


class Linear(hb.DDE):
    dim = 1
    b: float = -1.0
    tau: float = 1.0

    def delays(self):
        return [self.tau]

    def rhs(self, t, x, delayed):
        return self.b * delayed[0]


def added_in_place(x):
    total = np.ones((3, 3))
    total += x[0]
    return total


def factorised(x):
    factors = LU.of(x[0] + 1j * x[1])
    return factors.solve(PLAIN[0]), factors.solve(x[2, 0], adjoint=True), LU.of(x[2]).sign


def halvings(x):
    """Halve a number until it is at most 1, which takes each point its own count of steps."""
    start = 9 * abs(x[0, 0, 0]), 0
    return while_loop(lambda state: state[0] > 1, lambda s: (s[0] / 2, s[1] + 1), start)


EXPRESSIONS = {
    "broadcasting": lambda x: (x[0, 0, 0] * PLAIN - x[0, 0] / x) ** 2 + (2 - x[1]) % 1,
    "reductions": lambda x: (x.sum(), x.max(axis=(0, -1)), x.mean(1, keepdims=True), np.ptp(x, 0)),
    "index arrays": lambda x: (x[PLACES], x[PLACES, :, PLACES], x[..., PLACES], x[0, :, PLACES]),
    "an index from the batch": lambda x: x[x[0, 0].argmax()],
    "products": lambda x: (x @ x[0], x[0, 0] @ x, PLAIN @ x[0, 0], x[0, 0] @ x[1, 1], x @ PLAIN[0]),
    "einsum": lambda x: np.einsum("ijk,jk->ik", x, PLAIN),
    "axes": lambda x: (x.T, x.swapaxes(0, -1), np.moveaxis(x, 0, -1), x.diagonal(axis1=1, axis2=2)),
    "joining": lambda x: (np.stack([x[0], PLAIN], 1), np.append(x, 1.0), np.block([[x[0], PLAIN]])),
    "a list": lambda x: backend(x).asarray([x[0, 0, 0], 1.0]),
    "transforms": lambda x: np.fft.irfft(np.fft.rfft(x, norm="forward"), 5),
    "running products": lambda x: np.cumprod(x, axis=-1),
    "sorting": lambda x: (np.take_along_axis(x, np.argsort(x), -1), np.cumsum(x), np.argmax(x, 0)),
    "norms": lambda x: (np.linalg.norm(x), np.linalg.norm(x[0], axis=1)),
    "a function with no rule": lambda x: np.roll(x, 1, 0),
    "taking by an index from the batch": lambda x: (
        backend(x).take(PLAIN, np.argsort(x[0]), axis=0),
        backend(x).take(x, np.argsort(x[0]), axis=1),
    ),
    "inverses": lambda x: (np.linalg.inv(x), np.linalg.det(x)),
    "factors": factorised,
    "a program's indices": lambda x: compiling.compiled(lambda y: (y.argmax(), y.size + PLACES))(x),
    "in place": added_in_place,
    "segments": lambda x: segment_sum(x, PLACES, 4),
    "a branch": lambda x: cond(x[0, 0, 0] > 0, lambda: x[0], lambda: PLAIN),
    "a loop": halvings,
    "a nested map": lambda x: map_rows(lambda shared, row: shared @ row, x[0], x),
    "parts": lambda x: batching.in_parts(lambda part: part.sum(axis=0), (x,), 2),
    "a program": lambda x: np.sin(compiling.compiled(lambda y: y.sum(axis=0))(x)),
}


@pytest.mark.parametrize("expression", EXPRESSIONS.values(), ids=EXPRESSIONS)
def test_each_point_gets_its_own_value(expression):
    together = batching.map_on_host(expression, CUBES)
    for found, cube in zip(together, CUBES, strict=True):
        pairs = zip(jax.tree.leaves(found), jax.tree.leaves(expression(cube)), strict=True)
        for value, expected in pairs:
            assert np.shape(value) == np.shape(expected)
            assert_allclose(value, expected, rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize("misuse", [lambda x: 1 if x.sum() else 0, np.asarray])
def test_a_batch_does_not_pass_for_one_value(misuse):
    with pytest.raises(TypeError, match="batch"):
        batching.map_on_host(misuse, CUBES)


def test_a_loop_goes_on_without_the_points_that_have_finished():
    widths = []

    def subtract(step, left):
        widths.append(host_batch.count_of(left))
        return left - step

    def remainder(step):
        first = np.full(1000, 100) + 0 * step  # large enough to repay the copying
        return uneven_loop(lambda step, left: left[0] >= step, subtract, step, first)[0]

    steps = np.arange(1, 101)
    assert batching.map_on_host(remainder, list(steps)) == list(100 % steps)
    assert widths[0] == 100 and widths[-1] <= 16


def test_a_singular_matrix_spoils_no_other_solve():
    solved = batching.map_on_host(lambda a: dense.solve(a, PLAIN[0]), [PLAIN, 0 * PLAIN])
    assert np.isnan(dense.solve(0 * PLAIN, PLAIN[0])).all()
    assert_allclose(PLAIN @ solved[0], PLAIN[0])
    assert np.isnan(solved[1]).all()


@pytest.mark.slow
def test_a_small_sweep_compiles_no_solver_and_agrees_with_the_programs(monkeypatch):
    orbit = hb.find_orbit(hb.models.MackeyGlass())
    grid = {"tau": [-0.1, 0.3, 0.7, 0.8, 0.9], "beta": [1.9, 2.0]}
    with monkeypatch.context() as patch:
        patch.delattr(batches, "solve_batch")
        patch.delattr(solver, "_compiled_exponents")
        on_host = hb.sweep(orbit, grid)
    compiled = sweep_with(ALWAYS_COMPILED, orbit, grid)
    assert on_host.ok.sum() == 6
    assert (on_host.result == compiled.result).all()
    assert_allclose(on_host.period, compiled.period, rtol=1e-10)
    gaps = abs(on_host.leading - compiled.leading).max("mode")
    assert not (gaps > on_host.error + compiled.error).any()


@pytest.mark.slow
def test_a_sweep_compiles_once_its_steps_repay_that(monkeypatch):
    orbit = hb.find_orbit(hb.models.MackeyGlass())
    grid = {"tau": [0.3, 0.7, 0.8, 0.9]}
    on_host = hb.sweep(orbit, grid)
    compiles_early = SweepSettings(batches=batches.BatchRules(repays_compiling=40))
    program = mock.Mock(wraps=batches.solve_batch)
    monkeypatch.setattr(batches, "solve_batch", program)
    mixed = sweep_with(compiles_early, orbit, grid)
    assert program.called
    assert_allclose(mixed.period, on_host.period, rtol=1e-10)


def test_the_roots_along_a_branch_are_lamberts(monkeypatch):
    alone = mock.create_autospec(spectra.refined, side_effect=spectra.refined)
    monkeypatch.setattr(spectra, "refined", alone)
    branch = hb.continue_equilibrium(hb.find_equilibrium(Linear(), 0.0), "tau", (0.5, 1.4))
    exact = (lambertw(-branch.values) / branch.values).real
    assert (abs(branch.leading[:, 0] - exact) <= branch.errors).all()
    assert branch.errors.max() < 1e-10
    assert alone.call_count < len(branch) / 4
    monkeypatch.setattr(spectra.Spectra, "takes_batches", lambda *_: False)
    one_by_one = hb.continue_equilibrium(branch.solutions[0], "tau", (0.5, 0.6))
    assert alone.call_count >= len(one_by_one)


@pytest.mark.parametrize(
    ("start", "name", "bounds"),
    [
        (lambda: hb.find_orbit(hb.models.MackeyGlass()), "tau", (0.9, 1.5)),
        pytest.param(
            lambda: hb.find_orbit(hb.models.rate_ring(tau_inter=1.5), wave=1),
            "tau_inter",
            (1.4, 1.6),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda: hb.find_orbit(kinds.Nested(), 0.5), "tau", None, marks=pytest.mark.slow
        ),
    ],
    ids=["one node", "wave", "nested lags"],
)
def test_the_spectra_of_a_batch_are_those_of_its_points(start, name, bounds):
    orbit = start()
    value = float(getattr(orbit.model, name, 0))
    branch = hb.continue_orbit(orbit, name, bounds or (0.98 * value, 1.02 * value))
    for index in range(3, len(branch), 11):
        alone = hb.floquet(branch.solutions[index], count=1)
        gap = abs(alone.leading - branch.leading[index]).max()
        assert gap <= alone.error + branch.errors[index] < 2e-6


def test_long_steps_keep_the_spacing_and_the_bifurcations(monkeypatch):
    orbit = hb.find_orbit(hb.models.MackeyGlass())
    alone = mock.Mock(wraps=arc.take)
    monkeypatch.setattr(follow, "take", alone)
    branch = hb.continue_orbit(orbit, "tau", (0.9, 1.5), max_step=0.01)
    assert alone.call_count < len(branch) / 2
    assert 0 < np.diff(branch.values).min() <= np.diff(branch.values).max() <= 0.006
    monkeypatch.setattr(follow, "takes_batches", lambda *_: False)
    stepwise = hb.continue_orbit(orbit, "tau", (0.9, 1.5), max_step=0.01)
    (found,) = branch.bifurcations
    (expected,) = stepwise.bifurcations
    assert abs(found.value - expected.value) <= found.error + expected.error
    between = np.interp(branch.values, stepwise.values, stepwise.periods)
    assert_allclose(branch.periods, between, rtol=1e-5)


def test_crossings_located_together_are_those_located_alone(monkeypatch):
    orbit = hb.find_orbit(hb.models.rate_ring())
    solve = mock.Mock(wraps=locating.take_together)
    monkeypatch.setattr(locating, "take_together", solve)
    together = hb.continue_orbit(orbit, "tau_inter", (0.5, 4)).bifurcations
    assert max(len(call.args[1]) for call in solve.call_args_list) >= 3
    monkeypatch.setattr(locating, "takes_batches", lambda *_: False)
    alone = hb.continue_orbit(orbit, "tau_inter", (0.5, 4)).bifurcations
    for first, second in zip(together, alone, strict=True):
        assert (first.kind, first.mode) == (second.kind, second.mode)
        assert abs(first.value - second.value) <= first.error + second.error


def test_the_midpoints_of_a_batch_are_those_found_alone(monkeypatch):
    orbit = hb.find_orbit(hb.models.MackeyGlass())
    # In every round, the first three steps and the last are halved.
    monkeypatch.setattr(survey.Survey, "_suspicious", lambda _, points: [0, 1, 2, len(points) - 2])
    solve = mock.Mock(wraps=survey.take_together)
    monkeypatch.setattr(survey, "take_together", solve)
    together = hb.continue_orbit(orbit, "tau", (0.9, 1.1))
    assert len(solve.call_args_list[0].args[1]) == 4
    assert (np.diff(together.values) > 0).all()
    monkeypatch.setattr(survey, "batch_key", lambda _, arc: id(arc))
    alone = hb.continue_orbit(orbit, "tau", (0.9, 1.1))
    assert_allclose(together.values, alone.values, rtol=1e-10)
    assert (abs(together.leading - alone.leading)[:, 0] <= together.errors + alone.errors).all()


def test_a_small_job_stays_on_the_host_beside_an_accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.delattr(newton, "_compiled_newton")
    monkeypatch.delattr(solver, "_compiled_exponents")
    placed = mock.Mock(wraps=jax.default_device)
    monkeypatch.setattr(jax, "default_device", placed)
    orbit = hb.find_orbit(hb.models.MackeyGlass())
    assert hb.floquet(orbit).stable
    assert mock.call(jax.devices("cpu")[0]) in placed.call_args_list


def test_an_option_that_xla_does_not_know_is_dropped(monkeypatch):
    options = compiling._CPU_OPTIONS | {"xla_cpu_no_such_option": True}
    monkeypatch.setattr(compiling, "_CPU_OPTIONS", options)
    assert compiling.compiled(lambda x: 2 * x)(1.5) == 3
    assert "xla_cpu_no_such_option" not in options and options


def test_importing_leaves_out_the_integrators():
    script = "import sys, jaxhb; assert 'diffrax' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)
