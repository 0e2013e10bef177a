"""Arnoldi's method and the LU factorisation, on the host and in a program, against LAPACK."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxhb._numerics import arnoldi, dense
from jaxhb._numerics.arnoldi import Factorisation, Progress, combine, start_vectors
from jaxhb._numerics.host_batch import Batch
from jaxhb._numerics.lu import LU

SIZE = 64
CAPACITY = 48


def with_eigenvalues(values, seed=0):
    """Return a real matrix that is not normal."""
    vectors = np.eye(SIZE) + 0.1 * np.random.default_rng(seed).normal(size=(SIZE, SIZE))
    return vectors * values @ np.linalg.inv(vectors)


# The first converges in few steps, and the second in many.
QUICK_AND_SLOW = np.array([with_eigenvalues(ratio ** np.arange(SIZE)) for ratio in (0.3, 0.85)])


def has_converged(ritz):
    return (ritz.residuals[:, :2] < 1e-10).all(axis=1)


def begin(matrices, first_tests, block, xp):
    start = xp.tile(start_vectors(block, SIZE, 0, xp), (len(matrices), 1, 1))
    return Progress.starting_from(start, CAPACITY, first_tests)


def go_on(matrices, progress, **options):
    return arnoldi.iterate(lambda blocks: blocks @ matrices.mT, has_converged, progress, **options)


def in_a_program(matrices, first_tests, block=1):
    return go_on(matrices, begin(matrices, first_tests, block, jnp))


def assert_leading_pairs(matrix, progress, operator):
    values = np.asarray(progress.ritz.values[operator, :2])
    coordinates = progress.ritz.coordinates[operator, :2]
    vectors = np.asarray(combine(coordinates, progress.factorisation.basis[operator]))
    assert_allclose(values, np.sort(np.linalg.eigvals(matrix).real)[:-3:-1], atol=1e-8)
    assert_allclose(vectors @ matrix.T, values[:, None] * vectors, atol=1e-9)
    basis = np.asarray(progress.factorisation.basis[operator, : progress.steps[operator]])
    assert_allclose(basis @ basis.T, np.eye(len(basis)), atol=1e-13)


def test_the_host_and_a_program_take_the_same_steps_to_the_same_eigenpairs():
    first_tests = np.array([6, 6])
    staged = jax.jit(in_a_program)(QUICK_AND_SLOW, first_tests)
    quick = go_on(QUICK_AND_SLOW, begin(QUICK_AND_SLOW, first_tests, 1, np))
    assert quick.is_pending.tolist() == [False, True]
    assert_leading_pairs(QUICK_AND_SLOW[0], quick, 0)
    slow = go_on(QUICK_AND_SLOW[1:], quick.only(np.array([1])))
    assert_leading_pairs(QUICK_AND_SLOW[1], slow, 0)

    assert staged.steps.tolist() == [quick.steps[0], slow.steps[0]]
    for operator, matrix in enumerate(QUICK_AND_SLOW):
        assert_leading_pairs(matrix, staged, operator)


def test_an_operator_does_not_finish_before_its_first_test():
    matrices = QUICK_AND_SLOW[[0, 0]]
    progress = go_on(matrices, begin(matrices, np.array([12, 20]), 1, np))
    assert progress.next_tests.tolist() == [0, 20]


def test_operators_that_go_together_stop_together():
    progress = go_on(QUICK_AND_SLOW, begin(QUICK_AND_SLOW, np.array([6, 6]), 1, np), together=2)
    assert not progress.is_pending.any()
    assert_leading_pairs(QUICK_AND_SLOW[1], progress, 1)


def test_a_block_finds_both_copies_of_an_eigenvalue():
    matrices = with_eigenvalues(np.r_[1, 0.3 ** np.arange(SIZE - 1)])[None]
    first_tests = np.array([6])
    assert_leading_pairs(matrices[0], go_on(matrices, begin(matrices, first_tests, 2, np)), 0)
    staged = jax.jit(in_a_program, static_argnums=2)(matrices, first_tests, 2)
    assert_leading_pairs(matrices[0], staged, 0)


def test_power_steps_do_the_work_of_arnoldi_steps():
    matrix = QUICK_AND_SLOW[0]
    start = start_vectors(1, SIZE, 0, np)[None]

    def residual(power_steps, steps):
        factorisation = Factorisation.starting_from(start, CAPACITY, power_steps)
        factorisation = factorisation.extended(lambda blocks: blocks @ matrix.T, steps)
        return factorisation.ritz(steps).residuals[0, 0]

    assert residual(3, 4) < 1e-3 * residual(0, 4)


@pytest.mark.parametrize("second", [1e-3, 1e-6])
def test_power_steps_lose_no_small_eigenvalue(second):
    matrices = with_eigenvalues(np.r_[1, second * 0.3 ** np.arange(SIZE - 1)])[None]
    progress = go_on(matrices, begin(matrices, np.array([8]), 1, np))
    assert_allclose(progress.ritz.values[0, :2], [1, second], rtol=1e-6)


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_conditioned_residual_covers_the_error_of_an_eigenvalue(xp):
    # The leading eigenvalue is 1, and has a condition number of about 80.
    matrix = np.diag(0.6 ** np.arange(SIZE))
    matrix[0, 1:] = 10

    def pairs(start):
        factorisation = Factorisation.starting_from(start, CAPACITY)
        ritz = factorisation.extended(lambda blocks: blocks @ matrix.T, 9).ritz(9)
        return ritz, arnoldi.conditioned(ritz)

    start = start_vectors(1, SIZE, 0, xp)[None]
    plain, conditioned = (jax.jit(pairs) if xp is jnp else pairs)(start)
    error = abs(plain.values[0, 0] - 1)
    assert 2 * plain.residuals[0, 0] < error < 2 * conditioned.residuals[0, 0]


def test_an_accelerators_way_inverts_each_matrix_of_a_stack():
    random = np.random.default_rng(0)
    matrices = random.normal(size=(3, 40, 40)) + 1j * random.normal(size=(3, 40, 40))
    assert_allclose(jax.jit(dense._inverse_of_many)(matrices), np.linalg.inv(matrices), atol=1e-10)


def test_an_operator_that_is_not_finite_fails_alone():
    matrices = QUICK_AND_SLOW * np.array([1, np.nan])[:, None, None]
    progress = jax.jit(in_a_program)(matrices, np.array([6, 6]))
    assert np.isnan(progress.ritz.values[1]).all()
    assert_leading_pairs(matrices[0], progress, 0)


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("columns", [(), (2,), (9,)])
@pytest.mark.parametrize(("in_matrix", "in_sides"), [(0, 0), (0, 1j), (1j, 0)])
def test_one_lu_serves_the_host_a_batch_and_a_program(in_matrix, in_sides, columns, adjoint):
    random = np.random.default_rng(0)
    matrices = random.normal(size=(3, 7, 7)) + in_matrix * random.normal(size=(3, 7, 7))
    sides = random.normal(size=(7, *columns)) * (1 + in_sides)
    expected = np.linalg.solve(matrices.conj().mT if adjoint else matrices, sides)

    def solve(matrix):
        return LU.of(matrix).solve(sides, adjoint=adjoint)

    assert_allclose(solve(matrices[0]), expected[0])
    assert_allclose(solve(Batch(matrices)).rows, expected)
    assert_allclose(jax.jit(solve)(matrices[0]), expected[0])


def test_an_lu_overwrites_only_what_it_may():
    transposed = np.random.default_rng(0).normal(size=(7, 7)).T
    original = transposed.copy()
    assert LU.of(transposed).sign == np.sign(np.linalg.det(original))
    assert (transposed == original).all()
    transposed.flags.writeable = False
    assert_allclose(LU.of(transposed, overwrite=True).solve(original), np.eye(7), atol=1e-12)
    assert (transposed == original).all()
