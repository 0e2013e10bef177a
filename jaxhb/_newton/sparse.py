"""The linear solver for a large, sparse system, which may be stiff.

The low harmonics of all components are factorised together, by a sparse LU. Each higher harmonic
is solved by itself, with the mean of the coefficients that have no delay. Together these two
precondition GMRES. Both hold diffusion exactly, so GMRES takes as many steps on a fine grid as on a
coarse one.

The variational equation here has a node for each component, so its coefficients are 1 by 1 blocks.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._discretisation import assembly, components
from .._discretisation.basis import Basis, Fourier
from .._discretisation.equations import Variational
from .._discretisation.numerical_range import NumericalRange
from .._discretisation.point import Point
from .._numerics.arrays import Integer, NDArray, Scalar, is_transformed, segment_sum, to_host
from .._numerics.sparse_lu import Pattern, SparseLU
from .evaluators import Autodiff, Blocks, Evaluator, borders, evaluator_of
from .jacobian import Jacobian
from .linear import jacobian_of
from .problem import Problem
from .strengths import Strengths, sparse_strengths


class SparseThresholds(NamedTuple):
    """The thresholds say what `Sparse` factorises, and how long its GMRES runs."""

    # This share of the harmonics is factorised together, as the low harmonics.
    low_share: float = 0.25
    # At least so many harmonics count as low.
    fewest_low: int = 7
    # Fewer still count as low if their factors would have more than so many entries.
    most_fill: float = 4e6
    # The dense rows of the border get this small weight, since as pivots they would fill the LU.
    border_weight: float = 1e-6
    # GMRES restarts after so many products.
    restart: int = 60
    # GMRES gives up after so many restarts.
    most_restarts: int = 4


_THRESHOLDS = SparseThresholds()


def applies(problem: Problem) -> bool:
    """Tell whether a problem is for `Sparse`: sparse, in an even basis, unconstrained, untraced."""
    family = problem.family
    if family.constraint or not (problem.start.basis.is_even and components.applies(family.system)):
        return False
    return not is_transformed(problem)


def jacobian_at(problem: Problem, vector: NDArray) -> Jacobian:
    """Factorise a problem's Jacobian as Newton's method would, whether or not it is sparse."""
    if applies(problem):
        return Sparse(SparseEvaluator(to_host(problem)), vector)
    return jacobian_of(evaluator_of(problem), vector)


def memory_needed(shape: tuple[int, ...]) -> float:
    """Estimate the bytes that Newton's method takes on a profile of this shape."""
    vectors = _THRESHOLDS.restart + 200
    return 8 * vectors * float(math.prod(shape)) + 60 * _THRESHOLDS.most_fill


class SparseEvaluator(Autodiff):
    """A sparse evaluator gives a variational equation with a node for each component."""

    def blocks(self, vector: NDArray) -> Blocks:
        point = self.problem.start.unflatten(vector)
        system = self.problem.family.at(point.parameter_values)
        (equation,) = components.linearise(system, [point])
        return Blocks(equation, *to_host(borders(self.problem, vector)))


class Sparse(Jacobian):
    """A sparse Jacobian is built from the equations of a `SparseEvaluator`, on the host."""

    step_rtol = 1e-4

    def __init__(
        self, evaluator: Evaluator, vector: NDArray, thresholds: SparseThresholds = _THRESHOLDS
    ) -> None:
        self.thresholds = thresholds
        super().__init__(evaluator, vector)

    def strengths(self, equation: Variational) -> Strengths:
        # The bounds are kept, because they also hold the order of elimination.
        self.bounds = NumericalRange(equation)
        return sparse_strengths(equation, self.bounds, self.point.samples.shape[1])

    def scaled(self, equation: Variational) -> Variational:
        log_units = np.log(np.tile(self.scale, len(self.point.samples)))
        return components.in_units(equation, log_units, float(self.time_scale))

    def factorise(self, equation: Variational) -> None:
        self.equation = equation
        self.coarse = self._coarse_basis()
        self._low_factors = self._factorise_low()
        # These are made on demand, and are keyed by the arguments of `solve_high_harmonics`.
        self._high_factors: dict[tuple[Basis, Basis], SparseLU] = {}

    def _coarse_basis(self) -> Basis:
        """Choose the basis of the low harmonics, which may be all that there are."""
        basis = self.point.basis
        thresholds = self.thresholds
        # Each entry of the components' factors becomes a block of samples by samples.
        most_samples = math.isqrt(int(thresholds.most_fill / self.bounds.elimination.fill))
        fitting = max((most_samples - 1) // 2, 1)
        wanted = max(int(thresholds.low_share * basis.harmonics), thresholds.fewest_low)
        harmonics = min(wanted, fitting)
        return basis if harmonics >= basis.harmonics else Fourier.of(harmonics)

    def _factorise_low(self) -> SparseLU:
        """Factorise the bordered matrix in the coarse basis."""
        coarse = self.coarse
        equation = self.equation.resampled(coarse.size)
        size = equation.graph.nodes * coarse.size
        unknowns = np.arange(size + len(self.rows))
        samples = unknowns[:size]
        scalars = unknowns[size:]
        columns, rows = self.coarse_borders(coarse)
        entries = _joined(
            _instant_entries(equation),
            *_circulant_entries(equation, coarse),
            _Entries(samples, scalars[:, None], columns),
            _Entries(scalars[:, None], unknowns, self.thresholds.border_weight * rows),
        )
        places = np.append(self.bounds.elimination.of_blocks(coarse.size), scalars)
        return SparseLU(Pattern(entries.rows, entries.columns, places), np.asarray(entries.values))

    def _factorise_high(self, slopes: np.ndarray) -> SparseLU:
        """Factorise a block diagonal matrix, with a block for each harmonic.

        A harmonic's slope is the factor by which the derivative multiplies it.
        """
        size = self.equation.graph.nodes
        rows, columns, coefficients = components.instant_entries(self.equation)
        entries = (rows == columns) * slopes[:, None] - coefficients.mean(axis=1)
        offsets = size * np.arange(len(slopes))[:, None]
        places = (offsets + self.bounds.elimination.places).ravel()
        pattern = Pattern((offsets + rows).ravel(), (offsets + columns).ravel(), places)
        return SparseLU(pattern, entries.ravel())

    def _solve_high(self, samples: NDArray, basis: Basis, above: Basis, adjoint: bool) -> NDArray:
        """Solve the scaled equation of each harmonic of `basis` that `above` lacks."""

        def solve(amplitudes: NDArray, slopes: np.ndarray) -> NDArray:
            high = slice(above.harmonics + 1, None)
            if (basis, above) not in self._high_factors:
                self._high_factors[basis, above] = self._factorise_high(slopes[high])
            sides = np.moveaxis(np.asarray(amplitudes)[..., high], -1, 0)
            solved = self._high_factors[basis, above].solve(sides.ravel(), adjoint=adjoint)
            steps = np.zeros_like(amplitudes)
            steps[..., high] = np.moveaxis(solved.reshape(sides.shape), 0, -1)
            return steps

        return basis.filter(samples, solve)

    def solve_high_harmonics(self, residual: NDArray, basis: Basis, above: Basis) -> NDArray:
        scale = self.scale[:, None]
        return scale * self._solve_high(residual / scale, basis, above, adjoint=False)

    def _solve_low(self, side: Point, adjoint: bool) -> Point:
        """Solve in the coarse basis, and return the step in the basis of `side`."""
        low = side.on(self.coarse)
        border_weight = self.thresholds.border_weight
        if adjoint:
            # The transpose of resampling is resampling back, times the ratio of the two sizes.
            ratio = self.coarse.size / side.basis.size
            side_weight = ratio
            step_weight = border_weight / ratio
        else:
            side_weight = border_weight
            step_weight = 1.0
        weighted = np.append(low.samples, side_weight * low.scalars)
        step = low.unflatten(self._low_factors.solve(weighted, adjoint=adjoint))
        return step.like(step.samples, step_weight * step.scalars).on(side.basis)

    def _precondition(self, vector: np.ndarray, adjoint: bool) -> np.ndarray:
        side = self.point.unflatten(vector)
        step = self._solve_low(side, adjoint)
        if self.coarse != side.basis:
            step += side.like(self._solve_high(side.samples, side.basis, self.coarse, adjoint))
        return np.asarray(step.flatten())

    @functools.cached_property
    def _symbols(self) -> np.ndarray:
        """Each positive lag multiplies each harmonic by its symbol, as (lags, harmonics)."""
        lags = self.equation.past.lags
        slopes = 2j * np.pi * np.arange(self.point.basis.harmonics + 1)
        return np.exp(-lags[lags > 0, None] * slopes / self.time_unit)

    def _shifted(self, terms: NDArray, symbols: np.ndarray) -> np.ndarray:
        """Shift in time the samples of each term that has a lag, by multiplying by its symbols."""
        shifted = np.array(terms)
        is_delayed = self.equation.past.lags > 0
        shifted[is_delayed] = self.point.basis.filter(
            terms[is_delayed], lambda amplitudes, _: amplitudes * symbols
        )
        return shifted

    def _product(self, vector: np.ndarray) -> np.ndarray:
        """Apply the scaled Jacobian to a vector."""
        equation = self.equation
        basis = self.point.basis
        point = self.point.unflatten(vector)
        profile = point.samples.reshape(-1, basis.size)
        terms = self._shifted(equation.graph.gather(profile), self._symbols)
        change = basis.derivative(profile) + (basis.shift - equation.instant[:, 0, 0]) * profile
        change -= equation.graph.scatter(equation.delayed[:, 0, 0] * terms)
        return np.append(change.ravel() + self.columns @ point.scalars, self.rows @ vector)

    def _transposed_product(self, vector: np.ndarray) -> np.ndarray:
        """Apply the transpose of the scaled Jacobian, in which each delay becomes an advance."""
        equation = self.equation
        basis = self.point.basis
        graph = equation.graph
        point = self.point.unflatten(vector)
        profile = point.samples.reshape(-1, basis.size)
        weighted = equation.delayed[:, 0, 0] * profile[graph.targets]
        terms = self._shifted(weighted, self._symbols.conj())
        change = (basis.shift - equation.instant[:, 0, 0]) * profile - basis.derivative(profile)
        change -= segment_sum(terms, graph.sources, graph.nodes)
        return np.append(change, profile.ravel() @ self.columns) + point.scalars @ self.rows

    def _gmres(self, side: np.ndarray, rtol: float, transposed: bool) -> tuple[np.ndarray, int]:
        """Solve for one side, and count the products.

        The step is NaN if GMRES does not reach even the square root of `rtol`.
        """
        from scipy.sparse.linalg import LinearOperator, gmres  # slow to import

        product = self._transposed_product if transposed else self._product
        products = 0

        def preconditioned(vector: np.ndarray) -> np.ndarray:
            nonlocal products
            products += 1
            return self._precondition(product(vector), transposed)

        target = self._precondition(side, transposed)
        is_exact = self.coarse == self.point.basis
        if is_exact or not np.isfinite(target).all():
            return target, products
        step, fell_short = gmres(
            LinearOperator((len(side), len(side)), preconditioned, dtype=float),
            target,
            rtol=rtol,
            restart=self.thresholds.restart,
            maxiter=self.thresholds.most_restarts,
        )
        miss = np.linalg.norm(preconditioned(step) - target) if fell_short else 0
        if miss <= rtol**0.5 * np.linalg.norm(target):
            return step, products
        return np.nan * step, products

    def solve_scaled(
        self, sides: NDArray, rtol: float | NDArray, transposed: bool
    ) -> tuple[NDArray, Integer]:
        steps = []
        all_products = 0
        rtols = np.broadcast_to(rtol, len(sides))
        for side, tolerance in zip(np.asarray(sides), rtols, strict=True):
            step, products = self._gmres(side, tolerance, transposed)
            steps.append(step)
            all_products += products
        return np.array(steps), all_products

    def orientation(self) -> Scalar:
        is_whole = self.coarse == self.point.basis
        return self._low_factors.sign if is_whole else np.float64(0)


class _Entries(NamedTuple):
    """Entries of a sparse matrix are given by three arrays that broadcast against each other."""

    rows: np.ndarray
    columns: np.ndarray
    values: NDArray


def _joined(*parts: _Entries) -> _Entries:
    """Join several sets of entries into one, whose arrays are flat."""
    flat_parts = [[array.ravel() for array in np.broadcast_arrays(*part)] for part in parts]
    return _Entries(*map(np.concatenate, zip(*flat_parts, strict=True)))


def _instant_entries(equation: Variational) -> _Entries:
    """Return the entries of F_X for what acts with no delay, which is diagonal in the samples."""
    targets, sources, coefficients = components.instant_entries(equation)
    count = coefficients.shape[1]
    samples = np.arange(count)
    rows = count * targets[:, None] + samples
    columns = count * sources[:, None] + samples
    return _Entries(rows, columns, -coefficients)


def _circulant_entries(equation: Variational, basis: Basis) -> list[_Entries]:
    """Return the entries of F_X for the derivative, and those for the delayed terms.

    Each of these joins all the samples of two components, in a dense block.
    """
    graph = equation.graph
    samples = np.arange(basis.size)
    # Indexed by these offsets, the first row of a circulant matrix gives the whole of it.
    offsets = (samples - samples[:, None]) % basis.size
    derivative, delays = assembly.circulants(equation, basis.size, basis.shift)
    is_delayed = equation.past.lags > 0

    def dense_blocks(targets: NDArray, sources: NDArray, blocks: NDArray) -> _Entries:
        rows = basis.size * np.asarray(targets)[:, None, None] + samples[:, None]
        columns = basis.size * np.asarray(sources)[:, None, None] + samples
        return _Entries(rows, columns, blocks)

    nodes = np.arange(graph.nodes)
    delayed = equation.delayed[is_delayed, 0, 0, :, None] * delays[is_delayed][:, offsets]
    return [
        dense_blocks(nodes, nodes, derivative[offsets]),
        dense_blocks(graph.targets[is_delayed], graph.sources[is_delayed], -delayed),
    ]
