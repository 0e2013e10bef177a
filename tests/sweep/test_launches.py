"""What a sweep asks of an accelerator: few programs, few launches, and little of the host."""

from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest
from launches import GPU_RULES, grid, sweep_as_on_a_gpu

import jaxhb as hb
from jaxhb._discretisation.basis import Fourier
from jaxhb._newton import memory
from jaxhb._runtime import batches
from jaxhb._solutions.solver_view import SolverView
from jaxhb._sweep import assess, order
from jaxhb._sweep.levels import Levels
from jaxhb._sweep.spectra import QueueRules
from jaxhb._sweep.sweep import SweepSettings, sweep_with
from tests.support.sweeps import assert_same, ring_orbit


@pytest.mark.slow
@pytest.mark.parametrize(("sides", "most"), [((200,), 20), ((32, 32), 25)])
def test_launches_and_programs_are_few(sides, most):
    expected = hb.sweep(ring_orbit(), grid(*sides))
    rules = GPU_RULES._replace(repays_compiling=0)
    chart, record = sweep_as_on_a_gpu(ring_orbit(), grid(*sides), rules=rules)
    assert chart.ok.all() and len(record.launches["newton"]) <= most
    assert 0 < len(record.programs) <= 5
    assert_same(chart, expected, atol=1e-7)


def test_a_small_memory_takes_more_launches_and_changes_nothing(monkeypatch):
    small = 3.2e6  # just enough for one point's spectrum
    row_bytes = memory.bytes_needed(SolverView(ring_orbit()).system(), Fourier.at_least())
    solve = mock.Mock(wraps=batches.map_stacked)
    monkeypatch.setattr(batches, "map_stacked", solve)

    def bytes_of_longest_batch():
        return row_bytes * max(batches.length_of(call.args[1]) for call in solve.call_args_list)

    expected = hb.sweep(ring_orbit(), grid(12, 12))
    assert bytes_of_longest_batch() > small
    solve.reset_mock()
    chart, _ = sweep_as_on_a_gpu(ring_orbit(), grid(12, 12), memory=small)
    assert bytes_of_longest_batch() <= small
    assert_same(chart, expected)


def test_a_program_with_no_host_form_has_few_sizes_that_hold_its_batches():
    budget = batches.Budget(memory=20e9, rules=GPU_RULES)
    sizes = {n: budget.launch_size(n, 1e5, 1, has_host=False) for n in range(1, 5000)}
    assert set(sizes.values()) == {8, 64, 512, 4096}
    assert all(min(n, 4096) <= size < 8 * n + 1 for n, size in sizes.items())


def test_no_launch_is_longer_than_keeps_the_device_busy():
    budget = batches.Budget(memory=20e9, rules=GPU_RULES)
    assert budget.launch_size(100, 1e5, 1, has_host=True) == 4096
    assert budget.launch_size(100, 1e5, 1, has_host=True, saturating_rows=512) == 512


def test_a_dense_grid_is_settled_in_blocks_as_the_walks_would(monkeypatch):
    """The orbits at the upper end need more harmonics than their origins have."""
    dense = {"node.beta": np.linspace(13, 15.5, 150), "tau_inter": [1.5, 1.501]}
    walked = mock.Mock(wraps=order.walk)
    monkeypatch.setattr(order, "walk", walked)
    chart = hb.sweep(ring_orbit(), dense)
    assert chart.ok.all() and walked.call_count < chart.ok.size / 4
    no_blocks = SweepSettings(queue=QueueRules(fewest_in_reach=chart.ok.size))
    assert_same(chart, sweep_with(no_blocks, ring_orbit(), dense), atol=1e-6)


class SquareWave(hb.DDE):
    dim = 1
    time_constant: float = 0.008
    gain: float = 3.0

    def delays(self):
        return [1.0]

    def rhs(self, t, x, delayed):
        return -(x + jnp.tanh(self.gain * delayed[0])) / self.time_constant


@pytest.mark.slow
def test_orbits_in_a_warped_basis_are_batched_and_agree_with_graded_cells(monkeypatch):
    orbit = hb.find_orbit(SquareWave(), 0.3)
    assert not SolverView(orbit).point.basis.is_even
    values = {"time_constant": np.linspace(0.00795, 0.00805, 8), "gain": np.linspace(2.99, 3.01, 8)}
    alone = mock.Mock(wraps=assess._assess_alone)
    walked = mock.Mock(wraps=order.walk)
    monkeypatch.setattr(assess, "_assess_alone", alone)
    monkeypatch.setattr(order, "walk", walked)
    chart, record = sweep_as_on_a_gpu(orbit, values, queue=QueueRules(uneven_points=64))
    assert chart.ok.all() and len(record.programs) <= 5
    assert alone.call_count == 0 and walked.call_count < 16
    corners = {name: axis[[0, -1]] for name, axis in values.items()}
    assert_same(chart.sel(corners), hb.sweep(orbit, corners), atol=1e-6)
    assert alone.call_count == 4  # a CPU keeps its graded cells


@pytest.mark.parametrize("shape", [(1,), (200,), (13, 40), (5, 1, 9, 4), (3,) * 6])
def test_the_tree_reaches_every_point_once(shape):
    size = int(np.prod(shape))
    for root in (0, size // 3, size - 1):
        levels = Levels(shape, root)
        points = [root]
        for stride, finer in zip(levels.strides, levels.strides[1:], strict=False):
            points = [child for point in points for child in levels.children(point, stride, finer)]
        assert sorted(points) == list(range(size))
