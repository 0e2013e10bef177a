"""Sharing a process and a machine: threads, devices, memory, permissions and the cache."""

import os
import re
import stat
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
import threadpoolctl

import jaxhb as hb
from jaxhb._numerics import compile as compiling
from jaxhb._numerics import lu as _lu
from jaxhb._numerics import one_thread as _one_thread
from jaxhb._runtime import cache, machine
from tests.support.equations import rate_orbit
from tests.support.scripts import run_script

THREADED = """
import faulthandler
faulthandler.dump_traceback_later(280, exit=True)
from concurrent.futures import ThreadPoolExecutor
import tests.conftest
import numpy as np
import jaxhb as hb

orbit = hb.find_orbit(hb.models.rate_ring())
lam = np.linspace(0, 1j, 256)
calls = [lambda i=i: np.sum(hb.floquet_determinant(orbit, lam + 0.01 * i)[1]) for i in range(4)]
calls += 2 * [
    lambda: hb.floquet(orbit).leading,
    lambda: hb.continue_orbit(orbit, "tau_inter", (1.0, 1.5)).bifurcations[0].value,
    lambda: hb.sweep(orbit, {"tau_inter": [1.0, 1.1]}).period.values,
    lambda: hb.simulate(orbit.model, orbit, 5.0).ys[-1],
    lambda: hb.characteristic_roots(hb.find_equilibrium(orbit.model)).leading,
]
with ThreadPoolExecutor(4) as pool:
    together = list(pool.map(lambda call: call(), calls))
for call, value in zip(calls, together):
    np.testing.assert_allclose(value, call(), rtol=1e-9)
"""

ON_A_DEVICE = """
import tests.conftest
import jax
import jaxhb as hb
from jaxhb._numerics import compile as compiling

call = compiling.compiled._call
used = set()
def recording(*arguments):
    result = call(*arguments)
    leaves = [x for x in jax.tree.leaves(result) if not isinstance(x, jax.core.Tracer)]
    used.update(device.id for x in leaves if isinstance(x, jax.Array) for device in x.devices())
    return result
compiling.compiled._call = recording
with jax.default_device(jax.devices()[1]):
    orbit = hb.find_orbit(hb.models.MackeyGlass())
    assert hb.continue_orbit(orbit, "tau", (1.0, 1.1)).ok
    assert hb.sweep(orbit, {"tau": [1.0, 1.1]}).ok.all()
assert used == {1}, used
"""


@pytest.mark.slow
def test_calls_from_several_threads_give_what_one_thread_gives():
    process = run_script(THREADED)
    assert process.returncode == 0, process.stderr


@pytest.mark.slow
def test_our_own_threads_keep_the_default_device():
    process = run_script(ON_A_DEVICE, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu")
    assert process.returncode == 0, process.stderr


def test_a_small_solve_keeps_to_one_blas_thread_and_restores_the_others(monkeypatch):
    def threads():
        return {library["num_threads"] for library in blas.info()}

    hb.find_orbit(hb.models.MackeyGlass())  # so that every BLAS is loaded
    blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
    seen = set()
    lapack = _lu._lapack

    def watched_lapack(*name):
        seen.update(threads())
        return lapack(*name)

    monkeypatch.setattr(_lu, "_lapack", watched_lapack)
    with blas.limit(limits=2):
        hb.find_orbit(hb.models.MackeyGlass(), harmonics=37)
        assert seen == {1} and threads() == {2}


@pytest.mark.parametrize("first_to_leave", [0, 1])
def test_overlapping_threads_give_blas_its_threads_back(first_to_leave):
    def threads():
        return {library["num_threads"] for library in blas.info()}

    limit = _one_thread.one_blas_thread(1)
    with limit:  # so that every BLAS is loaded
        blas = threadpoolctl.ThreadpoolController().select(user_api="blas")

    def in_passing(function, **options):  # a thread that has ended keeps no hold on the limit
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(function, **options).result()

    usual = in_passing(blas.limit, limits=2)
    try:
        with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
            users = [first, second]
            for user in users:
                user.submit(limit.__enter__).result()
            users.pop(first_to_leave).submit(limit.__exit__).result()
            assert threads() == {1}
            users.pop().submit(limit.__exit__).result()
            assert threads() == {2}
            with blas.limit(limits=1):  # nor is either thread left in control
                assert threads() == {1}
    finally:
        in_passing(usual.restore_original_limits)


def test_the_determinant_has_a_gradient():
    def size(real):
        return hb.floquet_determinant(rate_orbit(), real + 0.3j, mode=1)[1]

    np.testing.assert_allclose(jax.grad(size)(0.1), (size(0.10001) - size(0.09999)) / 2e-5, 1e-6)


def test_programs_are_dropped_before_the_memory_maps_run_out(monkeypatch):
    maps = compiling._MemoryMaps()
    cleared = []
    maps.limit = 1000
    maps.count = lambda: 100 if cleared else 600
    monkeypatch.setattr(compiling, "_MAPS", maps)
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    for size in (1, 2):
        assert compiling.compiled(lambda x: x.sum())(np.ones(size)) == size
    assert len(cleared) == 1


def _summed_in_a_loop(x, steps):
    return jax.lax.fori_loop(0, steps, lambda _, total: total + x, x)


@pytest.mark.parametrize(
    ("size", "steps", "brief"),
    [(100, 3, True), (100_000, 3, False), (100, 10_000, False), (100, np.array(3), False)],
)
def test_only_a_program_that_is_known_to_be_brief_is_left_unoptimised(
    size, steps, brief, monkeypatch
):
    options = mock.Mock(wraps=compiling._options)
    monkeypatch.setattr(compiling, "_options", options)
    total = compiling.compiled(_summed_in_a_loop)(np.ones(size), steps)
    assert options.call_args_list == [mock.call(brief)] and (total == steps + 1).all()


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job_7/step_0/task_0", "slurm/job_7/memory.max"),
        ("4:cpu,memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_is_that_of_the_batch_job(tmp_path, line, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("2000000\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "membership").write_text(f"1:name=systemd:/other\n{line}\n")
    assert machine.memory_limit_under(tmp_path, tmp_path / "membership") == 1_000_000


@pytest.mark.parametrize(("quota", "binds"), [("1000000\n", True), ("max\n", False)])
def test_the_memory_limit_is_that_of_the_container(tmp_path, quota, binds):
    (tmp_path / "memory.max").write_text(quota)
    assert (machine.memory_limit_under(tmp_path, tmp_path / "no membership") == 500_000) == binds


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_again_keeps_the_permissions(tmp_path, mode):
    path = tmp_path / "orbit.nc"
    hb.save(path, rate_orbit())
    path.chmod(mode)
    hb.save(path, rate_orbit())
    assert stat.S_IMODE(path.stat().st_mode) == mode


def test_the_cache_drops_what_is_damaged_or_long_unused(tmp_path, monkeypatch):
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    monkeypatch.setattr(cache, "decompress_executable", zlib.decompress)
    whole = zlib.compress(np.random.default_rng(0).bytes(1000))
    for age, name in enumerate(["new", "cut", "used", "old"]):
        (tmp_path / f"{name}-cache").write_bytes(whole[: 500 if name == "cut" else None])
        os.utime(tmp_path / f"{name}-cache", (1e9 - age, 1e9 - age))
    (tmp_path / "notes.txt").write_text("not an entry")
    cache.enable_bounded_cache(tmp_path, most_bytes=3 * len(whole))
    assert {path.name for path in tmp_path.glob("[nuo]*")} == {
        "new-cache",
        "used-cache",
        "notes.txt",
    }
    assert not (tmp_path / "cut-cache").exists()
    assert hb.enable_cache(tmp_path) == tmp_path and (tmp_path / "used-cache").exists()


# Other packages use these names too, so they are hidden only while jaxhb is imported.
WITHOUT_JAX_INTERNALS = """
import importlib, sys
import tests.conftest
import diffrax, equinox.internal, jax, jax.numpy as jnp, numpy as np, optax, pytest

HIDDEN = {
    "jax.core": "Tracer eval_context",
    "jax.extend.core": "ClosedJaxpr Jaxpr JaxprEqn Literal Var jaxpr_as_fun jaxprs_in_params "
    "get_opaque_trace_state",
    "jax.interpreters.partial_eval": "dce_jaxpr",
    "jax.experimental.xla_metadata": "set_xla_metadata",
    "jax.experimental.compilation_cache.compilation_cache": "reset_cache",
    "jax._src.config": "check_static_indices",
    "jax._src.compilation_cache": "decompress_executable",
}
with pytest.MonkeyPatch.context() as patch:
    for module, names in HIDDEN.items():
        for name in names.split():
            patch.delattr(importlib.import_module(module), name)
    patch.setitem(sys.modules, "jax._src.tree_util", None)  # JAX itself needs its members
    import jaxhb as hb
from jaxhb._numerics import jax_internals
from jaxhb._model.layout import layout_of
from jaxhb._search.forced import is_affine
from jaxhb._model.reduction import as_system

assert jax_internals.dce_jaxpr is jax_internals._dce_jaxpr
assert jax_internals.Tracer is jax.core.Tracer

class Pulsed(hb.DDE):
    dim = 1
    def rhs(self, t, x, delayed): return jnp.where((t > 5) & (t < 5.01), 100.0, 0.0) + 0 * x

class Driven(hb.DDE):
    dim = 1
    def forcing_period(self): return 2 * np.pi
    def rhs(self, t, x, delayed): return jnp.sin(t) - x

class Timeless(hb.models.MackeyGlass):
    def rhs(self, t, x, delayed): return jax.jit(lambda t, x: -x)(t, x)

class OutOfRange(hb.models.MackeyGlass):
    def rhs(self, t, x, delayed): return delayed[1]

assert layout_of(Pulsed()).timed and not layout_of(Timeless()).timed
assert is_affine(as_system(Driven()))
with pytest.raises(ValueError, match="out of range"):
    layout_of(OutOfRange())
assert hb.simulate(Pulsed(), 0.0, 10.0).ys[-1, 0] == pytest.approx(1, abs=1e-6)
orbit = hb.find_orbit(hb.models.MackeyGlass())
assert orbit.period == pytest.approx(3.1165444, abs=1e-6)
period = jax.jit(lambda: hb.find_orbit(orbit.model, orbit).period)()
assert period == pytest.approx(orbit.period, abs=1e-6)
"""


@pytest.mark.slow
def test_results_are_right_without_the_unstable_names_of_jax():
    process = run_script(WITHOUT_JAX_INTERNALS)
    assert process.returncode == 0, process.stderr


def test_one_module_holds_every_unstable_name_of_jax():
    unstable = re.compile(r"\bjax(\.| import )(_src|core|extend|interpreters|experimental|lib)\b")
    sources = Path(hb.__file__).parent.rglob("*.py")
    found = [path.name for path in sources if unstable.search(path.read_text())]
    assert found == ["jax_internals.py"]
