"""What can be proved without a GPU: the batched programs lower for CUDA and never call Python."""

import dataclasses
import re

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxhb as hb
from jaxhb._continuation import walk
from jaxhb._model.parameters import Parameter
from jaxhb._newton.step import Trial
from jaxhb._numerics.schur import eig_by_qr
from jaxhb._runtime import batches
from jaxhb._solutions.solver_view import SolverView
from jaxhb._spectra.monodromy import sizing
from jaxhb._sweep import assess
from tests.support.equations import assert_same_values
from tests.support.sweeps import ring_orbit

BATCH = 8
EIG = ("cuhybrid_eig_real", "cuhybrid_eig_comp", "cusolver_geev_ffi")


@pytest.fixture(autouse=True)
def as_on_a_gpu(monkeypatch):
    """Name the backend "gpu", since the code that is traced depends on that name."""
    ring_orbit()  # the orbit is cached, and is solved while the backend is still the CPU
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    # JAX keeps its traces by this setting, so these tests and the CPU's cannot reuse each other's.
    with jax.default_matmul_precision("highest"):
        yield


def cuda_calls(function, *arguments):
    """Lower a function for CUDA, and return the names of the library routines that it calls."""
    # `eig` has no stable serialisation on CUDA, which does not matter to a test that only reads it.
    eig = [jax.export.DisabledSafetyCheck.custom_call(name) for name in EIG]
    exported = jax.export.export(jax.jit(function), platforms=["cuda"], disabled_checks=eig)
    text = exported(*arguments).mlir_module()
    assert not re.search(r"stablehlo\.(infeed|outfeed|send|recv)", text)
    return set(re.findall(r"custom_call @([\w.]+)", text))


def assert_on_device(calls):
    assert any(name.startswith("cu") for name in calls), calls
    assert not [name for name in calls if "callback" in name or "lapack" in name]


def batch_calls(program, path, argument):
    rows = jax.tree.map(lambda leaf: np.stack([leaf] * BATCH), argument)
    wanted = np.ones(BATCH, bool)
    mesh = batches.mesh_of(1)
    return cuda_calls(
        lambda rows: batches.solve_batch(program, path, rows, wanted, mesh, True), rows
    )


def path_for(orbit, name):
    parameters = (Parameter.find(orbit.model, name),)
    view = SolverView(orbit)
    system = view.system(parameters)
    scale = view.solution.scale
    return walk.Path(system=system, tol=1e-6, parameters=parameters, first_scale=scale)


def step_calls(orbit, name):
    path = path_for(orbit, name)
    point = SolverView(orbit).point
    program, [trial] = next(walk.in_place(path, path.locate(point), point.basis))
    assert isinstance(trial, Trial)
    return batch_calls(program, path, trial)


def spectrum_calls(orbit, name):
    path = path_for(orbit, name)
    view = SolverView(orbit)
    sizes = sizing.choose_sizes(path.system, view.point.basis, view.hints, 3)
    solution = dataclasses.replace(view.solution, point=path.locate(view.point))
    return batch_calls(assess.spectrum_program(sizes, solution.point.basis), path, solution)


def test_the_batched_solve():
    assert_on_device(step_calls(ring_orbit(), "tau_inter"))


def test_the_batched_spectrum():
    """It needs no library at all, since its eigenvalues come from plane rotations."""
    assert not spectrum_calls(ring_orbit(), "tau_inter")


@pytest.mark.parametrize("kind", ["real", "complex", "hessenberg", "cyclic", "padded"])
def test_the_batched_qr_algorithm_gives_the_eigenpairs(kind):
    real, imaginary = np.random.default_rng(0).normal(size=(2, 20, 16, 16))
    matrices = {
        "real": real,
        "complex": real + 1j * imaginary,
        "hessenberg": np.triu(real, -1) * 0.2 ** np.arange(16)[:, None],
        "cyclic": np.roll(np.eye(16), 1, axis=0) * real[:, :1, :1],
        "padded": real * (np.maximum(*np.indices((16, 16))) < 9),
    }[kind]
    values, vectors = map(np.asarray, jax.jit(jax.vmap(eig_by_qr))(matrices))
    np.testing.assert_allclose(matrices @ vectors, vectors * values[:, None], atol=1e-12)
    for found, exact in zip(values, np.linalg.eigvals(matrices), strict=True):
        assert_same_values(found, exact, 1e-10)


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
    orbit = ring_orbit()
    n = 40
    weights = np.roll(np.eye(n), 1, axis=1)
    network = eqx.tree_at(
        lambda orbit: (
            SolverView(orbit).point.samples,
            SolverView(orbit).solution.correction.samples,
        ),
        dataclasses.replace(orbit, model=hb.Network(orbit.model.node, weights, 1.0)),
        replace_fn=lambda samples: np.repeat(samples, n, axis=0),
    )
    assert_on_device(step_calls(network, "speed") | spectrum_calls(network, "speed"))
