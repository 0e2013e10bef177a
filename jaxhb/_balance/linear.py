"""The linear solve inside Newton's method: a dense LU, or preconditioned GMRES when large."""

import abc
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _dense
from .._krylov import gmres
from . import equations, fourier
from .equations import Jacobians
from .problem import Point, Problem

# One node has no smaller block to precondition with, so it stays dense for longer.
DENSE_LIMIT_ONE_NODE = 7500
DENSE_LIMIT = 1600
BLOCK_LIMIT = 100  # larger blocks cost more than the iterations that they save
# On the diagonal, this keeps steps finite along a neutral direction, such as the phase of an
# uncoupled node. It changes the iteration, never the solution.
_SHIFT = 1e-8


def is_dense(shape: tuple[int, ...]) -> bool:
    return math.prod(shape) <= (DENSE_LIMIT_ONE_NODE if shape[0] == 1 else DENSE_LIMIT)


def memory_needed(shape: tuple[int, ...], taps: int) -> float:
    """An upper estimate of the bytes that Newton's method takes on samples of this shape."""
    nodes, dim, count = shape
    size = float(nodes * dim * count)
    solver = 5 * size**2 if is_dense(shape) else 400 * size + 5 * nodes * _block_size(shape) ** 2
    return 8 * (solver + (2 * dim + 16) * dim * count * float(taps + nodes))


def _block_size(shape: tuple[int, ...]) -> int:
    nodes, dim, count = shape
    limit = max(BLOCK_LIMIT, 4000 // nodes**2, 21 * dim)
    return dim * min(count, (limit // dim - 1) | 1)


class Linearisation(abc.ABC):
    """The Jacobian of a problem at a point, in units that make every unknown of order one."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem, self.point = problem, point
        self.system, self.period = problem.system_at(point), point.cycle.period
        parts = equations.jacobians(self.system, point.cycle)
        self.damping = equations.damping(parts)
        self.rate = equations.fastest_rate(self.system.wiring, parts)
        self.scale = self._scale(parts)
        self.regrowth = self._regrowth(parts)
        self.units = Point(self.scale[:, None], 1.0, problem.unit)
        borders = jnp.stack(
            [self._flat(row, 1) for row in (problem.phase_condition(), problem.normal)]
        )
        lengths = jnp.linalg.norm(borders, axis=1)
        self.borders = borders / lengths[:, None]
        self.residual_units = Point(self.scale[:, None], *lengths)
        self.columns = jnp.column_stack(
            [
                jnp.ravel(column * unit / self.scale[:, None])
                for column, unit in zip(problem.columns(point), self.units[1:], strict=True)
            ]
        )
        ratios = self.period * (self.scale / self.scale[:, None])[..., None]
        self.prepare(Jacobians(*(ratios * part for part in parts)))

    def _scale(self, parts: Jacobians) -> Float[Array, " dim"]:
        samples = self.point.samples
        size = jnp.abs(samples).max(axis=(0, 2))
        own = size if self.problem.steady else jnp.ptp(samples, axis=2).max(axis=0)
        # A component in which large terms cancel cannot be known better than those terms.
        inflow = equations.interaction(self.system.wiring, parts) @ size
        noisy = jnp.maximum(size, inflow / (self.damping.min(axis=0) + 1 / self.period))
        scale = jnp.maximum(jnp.maximum(own, 1e-5 * noisy), self.problem.least_scale)
        return jnp.where(scale > 1e-100, scale, jnp.where(scale.max() > 1e-100, scale.max(), 1))

    def _regrowth(self, parts: Jacobians) -> Float[Array, ""]:
        """The greatest factor by which a component grows while it is nearly zero.

        The time that takes depends on how small it became, which the samples may not resolve.
        """
        samples, scale = self.point.samples, self.scale[:, None]
        swings = jnp.ptp(samples, axis=2, keepdims=True) > 0.5 * scale
        rates = jnp.diagonal(parts.instant, axis1=1, axis2=2).swapaxes(1, 2)
        hidden = jnp.where(swings & (jnp.abs(samples) < 1e-5 * scale), jnp.maximum(rates, 0), 0)
        return jnp.exp(jnp.minimum(self.period * hidden.mean(axis=2).max(), 100))

    def _flat(self, point: Point, power: int, units: Point | None = None) -> Array:
        pairs = zip(point, units or self.units, strict=True)
        return jnp.concatenate([jnp.ravel(part * unit**power) for part, unit in pairs])

    def _unflat(self, vector: Array, power: int, units: Point | None = None) -> Point:
        parts = vector[:-2].reshape(self.point.samples.shape), vector[-2], vector[-1]
        pairs = zip(parts, units or self.units, strict=True)
        return Point(*(part * unit**power for part, unit in pairs))

    def _kernels(self, count: int, shift: float) -> tuple[Array, Array]:
        slopes = equations.signed_frequencies(count)
        phases = equations.tap_phases(self.system, self.period)
        own = equations.kernels(jnp.asarray(slopes + shift))
        return own.real, equations.kernels(jnp.exp(phases[:, None] * slopes)).real

    def size(self, step: Point) -> Float[Array, ""]:
        return jnp.abs(self._flat(step, -1)).max()

    def is_rounding(self, residual: Point) -> Array:
        """Whether a residual is no more than the rounding error of the terms in it."""
        samples = self.point.samples
        turning = np.pi * samples.shape[-1] + self.period * (self.rate + self.damping[..., None])
        terms = turning * (jnp.abs(samples).max(axis=2, keepdims=True) + self.scale[:, None])
        return jnp.all(jnp.abs(residual.samples) < 1e-14 * terms)

    def solve(self, residual: Point, rtol: float) -> tuple[Point, Array]:
        """The step that the Jacobian maps to `residual`, and the products that GMRES took."""
        step, products = self.solve_scaled(self._flat(residual, -1, self.residual_units), rtol, 0)
        return self._unflat(step, 1), products

    def solve_transposed(self, covector: Point, rtol: float) -> Point:
        result, _ = self.solve_scaled(self._flat(covector, 1), rtol, 1)
        return self._unflat(result, -1, self.residual_units)

    def solve_high_harmonics(self, residual: Array, above: int) -> Array:
        """An approximate solve for fast harmonics, where the time derivative dominates."""
        slopes = fourier.frequencies(residual)
        gains = 1 / (np.where(slopes == 0, 1, slopes) + self.period * self.damping[..., None])
        gains = jnp.where(np.arange(len(slopes)) > above, gains, 0)
        return fourier.synthesise(gains * fourier.coefficients(residual), residual.shape[-1])

    def period_sensitivity(self) -> Array:
        """How far the log period moves for a residual of order one; 0 if that is dear to find."""
        return jnp.zeros(())

    @abc.abstractmethod
    def prepare(self, parts: Jacobians) -> None: ...

    @abc.abstractmethod
    def solve_scaled(self, target: Array, rtol: float, transposed: int) -> tuple[Array, Array]: ...


class Dense(Linearisation):
    def prepare(self, parts: Jacobians) -> None:
        shift = 1e-13 if self.problem.steady else _SHIFT
        kernels = self._kernels(self.point.samples.shape[-1], shift)
        matrix = equations.harmonic_matrix(self.system.wiring, parts, *kernels)
        self.factors = _dense.factorise(jnp.block([[matrix, self.columns], [self.borders]]))

    def solve_scaled(self, target: Array, rtol: float, transposed: int) -> tuple[Array, Array]:
        solve = _dense.solve_factorised_transposed if transposed else _dense.solve_factorised
        return solve(self.factors, target), jnp.zeros((), int)

    def period_sensitivity(self) -> Array:
        probe = np.append(1 + np.sin(np.arange(self.point.samples.size) ** 2.0), [0, 0])
        return jnp.abs(self.solve_scaled(jnp.asarray(probe), 0, 0)[0][-2])


class MatrixFree(Linearisation):
    """GMRES on autodiff products. Each node's low harmonics are preconditioned by a dense block."""

    def prepare(self, parts: Jacobians) -> None:
        wiring, shape = self.system.wiring, self.point.samples.shape
        self.coarse = _block_size(shape) // shape[1]
        local = Jacobians(parts.instant, parts.tapped[: wiring.remote.start])
        local = Jacobians(*(fourier.resample(part, self.coarse) for part in local))
        # A node with no input can slide in phase at no cost; the shift keeps its block regular.
        blocks = equations.node_blocks(wiring, local, *self._kernels(self.coarse, 1e-2))
        self.inverses = jax.vmap(_dense.inverse)(blocks)
        self.change = jax.linearize(
            lambda samples: self.problem.balance(self.point._replace(samples=samples)),
            self.point.samples,
        )[1]

    def _product(self, vector: Array) -> Array:
        balance = self.change(self._unflat(vector, 1).samples) / self.scale[:, None]
        return jnp.append(balance.ravel() + self.columns @ vector[-2:], self.borders @ vector)

    def _precondition(self, vector: Array) -> Array:
        nodes, dim, count = self.point.samples.shape
        samples = vector[:-2].reshape(nodes, dim, count)
        low = fourier.resample(samples, self.coarse).reshape(nodes, -1)
        low = jnp.einsum("nij,nj->ni", self.inverses, low).reshape(nodes, dim, -1)
        high = self.solve_high_harmonics(samples, self.coarse // 2)
        return jnp.concatenate([jnp.ravel(fourier.resample(low, count) + high), vector[-2:]])

    def solve_scaled(self, target: Array, rtol: float, transposed: int) -> tuple[Array, Array]:
        maps = [self._product, self._precondition]
        if transposed:
            pullbacks = [jax.vjp(function, target)[1] for function in maps]
            maps = [lambda vector, pull=pull: pull(vector)[0] for pull in pullbacks]  # type: ignore[misc]
        return gmres(lambda vector: maps[1](maps[0](vector)), maps[1](target), rtol)


def linearise(problem: Problem, point: Point) -> Linearisation:
    return (Dense if is_dense(point.samples.shape) else MatrixFree)(problem, point)
