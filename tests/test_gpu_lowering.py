"""What can be proved without a GPU: the batched programs lower for CUDA and never call Python."""

import re

import jax
import numpy as np
import pytest
from test_sweep import ring_orbit

import jaxhb as hb
from jaxhb._balance.problem import Point
from jaxhb._model.parameters import Parameter
from jaxhb._stability import sizing
from jaxhb._sweep import assess, batches, walk
from jaxhb._sweep.plan import Plan
from jaxhb._sweep.step import Trial

BATCH = 8
EIG = ("cuhybrid_eig_real", "cuhybrid_eig_comp", "cusolver_geev_ffi")


@pytest.fixture(autouse=True)
def as_on_a_gpu(monkeypatch):
    """The code that is traced depends on the backend's name."""
    ring_orbit()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def cuda_calls(function, *arguments):
    # `eig` has no stable serialisation on CUDA, which does not matter to a test that only reads it.
    eig = [jax.export.DisabledSafetyCheck.custom_call(name) for name in EIG]
    exported = jax.export.export(jax.jit(function), platforms=["cuda"], disabled_checks=eig)
    text = exported(*arguments).mlir_module()
    assert not re.search(r"stablehlo\.(infeed|outfeed|send|recv)", text)
    return set(re.findall(r"custom_call @([\w.]+)", text))


def assert_on_device(calls):
    assert any(name.startswith("cu") for name in calls), calls
    assert not [name for name in calls if "callback" in name or "lapack" in name]


def batch_calls(program, plan, argument):
    rows = jax.tree.map(lambda leaf: np.stack([leaf] * BATCH), argument)
    wanted, mesh = np.ones(BATCH, bool), batches.mesh_of(1)
    return cuda_calls(
        lambda rows: batches.solve_batch(program, plan, rows, wanted, mesh, True), rows
    )


def plan_for(orbit, name):
    return Plan.of(orbit, (Parameter.find(orbit.model, name),), 1e-6)


def step_calls(orbit, name):
    plan, point = plan_for(orbit, name), Point.of(orbit._base.cycle)
    slopes = Point(*(np.zeros((1, *np.shape(part))) for part in point))
    trial = Trial(point, slopes, plan.origin, plan.origin)
    return batch_calls(walk.step_program(plan.system, orbit.harmonics), plan, trial)


def spectrum_calls(orbit, name):
    plan = plan_for(orbit, name)
    sizes = sizing.sizes_for(plan.system, orbit._base, orbit._extent, 3)
    argument = plan.origin, orbit._base, orbit.error
    return batch_calls(assess.spectrum_program(plan.system, sizes), plan, argument)


def test_the_batched_solve():
    assert_on_device(step_calls(ring_orbit(), "tau_inter"))


def test_the_batched_spectrum():
    assert_on_device(spectrum_calls(ring_orbit(), "tau_inter"))


def test_the_determinant():
    exponents = np.linspace(0, 1j, BATCH)
    assert_on_device(cuda_calls(lambda lam: hb.floquet_determinant(ring_orbit(), lam), exponents))


def test_a_callback_would_be_noticed():
    def with_callback(x):
        return jax.pure_callback(np.sin, x, jax.numpy.linalg.inv(x))

    # JAX itself refuses to export one; `assert_on_device` is there in case it ever does.
    with pytest.raises((AssertionError, NotImplementedError, ValueError)):
        assert_on_device(cuda_calls(with_callback, np.eye(3)))
    assert_on_device(cuda_calls(jax.numpy.linalg.inv, np.eye(3)))


@pytest.mark.slow
def test_a_matrix_free_network():
    orbit, n = ring_orbit(), 40
    weights = np.roll(np.eye(n), 1, axis=1)
    samples = np.repeat(orbit._base.cycle.samples, n, axis=0)
    base = orbit._base._replace(
        cycle=orbit._base.cycle._replace(samples=samples),
        correction=Point(np.zeros((n, 1, 2 * samples.shape[-1])), 0.0, 0.0),
    )
    model = hb.Network(orbit.model.node, weights, 1.0)
    network = hb.Orbit(**vars(orbit) | {"model": model, "_base": base})
    assert_on_device(step_calls(network, "speed") | spectrum_calls(network, "speed"))
