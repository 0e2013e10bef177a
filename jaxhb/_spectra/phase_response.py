"""The phase response Z: the periodic solution of the adjoint equation, scaled by the period.

A small periodic input p changes the period by minus the integral of Z . p. So Z is the row for the
period in the inverse of Newton's bordered matrix, whatever the kind of delay.

Sources: Kotani and others, Phys. Rev. Lett. 109 (2012), 044101; Novicenko and Pyragas, Physica D
241 (2012), 1090.
"""

import dataclasses

import numpy as np
from jaxtyping import ArrayLike, Float, Inexact

from .._discretisation import components
from .._discretisation.basis import Fourier
from .._discretisation.frame import Frame
from .._discretisation.point import Point
from .._model import group
from .._model.checks import check_tolerance
from .._model.symmetry import Symmetry
from .._newton import adaptive, memory, sparse
from .._newton.linear import is_dense
from .._newton.problem import Family
from .._newton.solution import Approximation
from .._newton.step import Trial, corrector_problem
from .._numerics.arrays import Integer, NDArray, Scalar, backend, is_traced, to_host
from .._numerics.compile import compiled
from .._reporting.status import RESULTS, Outcome, SolveError
from .._solutions.results import AbstractSolution, Equilibrium, Orbit
from .._solutions.solver_view import SolverView

_GMRES_RTOL = 1e-10  # for the transposed solve, where the Jacobian is not factorised
_MOST_STALLS = 2  # refining stops after so many bases in a row that do not halve the error
_SURELY_TURNING = 10  # a steady state turns if its frequency is so many times its error


class PhaseResponse(Outcome):
    """A phase response Z(t) says how far a small kick to the state at time t advances an orbit.

    A kick d advances it by Z(t) . d units of time, and leaves the past as it was. For a complex
    state Z is complex, and the advance is Re(conj(Z) . d). Call the response with times, as you
    would the orbit.

    Attributes:
        orbit: The solution that it belongs to.
        error: An estimate from above of its error, relative to its greatest value. Each component
            is weighted by its range on the orbit.
    """

    orbit: Orbit | Equilibrium
    error: Scalar
    _profile: Orbit | Equilibrium  # Z in the orbit's frame, wrapped as a solution to evaluate it
    _code: Integer

    def __call__(self, t: ArrayLike) -> Inexact[NDArray, "... dim"]:
        return SolverView(self.orbit).coordinates.join(real_response(self, t))

    def __repr__(self) -> str:
        name = type(self.orbit.model).__name__
        return f"PhaseResponse of {name}: error {float(self.error):.1e}, {self.result}"


def real_response(response: PhaseResponse, t: ArrayLike) -> Float[NDArray, "... dim"]:
    """Evaluate Z at these times, in real coordinates."""
    in_frame = SolverView(response._profile).real_states(t)
    orbit = SolverView(response.orbit)
    if not orbit.point.frame.turns:
        return in_frame
    xp = backend(t if is_traced(t) else None)
    angles = xp.asarray(t, float) * response.orbit.frequency
    node_axes = (1,) * (in_frame.ndim - angles.ndim - 1)
    angles = angles.reshape(angles.shape + node_axes)
    # Z is a covector, so it multiplies the matrix that turns a kick into the frame. The flow's last
    # row and column hold its translation, which does not act on a kick.
    into_frame = group.flow(orbit.generator, -angles)[..., :-1, :-1]
    return (in_frame[..., None] * into_frame).sum(axis=-2)


def response_as_solution(response: PhaseResponse) -> Orbit | Equilibrium:
    """Return Z in the orbit's frame, as a copy of the orbit that has Z for its profile."""
    return response._profile


def _adjoint_samples(family: Family, point: Point, scale: NDArray) -> NDArray:
    """Return the samples of Z, from the row of the inverse Jacobian for the first scalar.

    That scalar is log T or, for a steady state that turns, the frequency.
    """
    problem = corrector_problem(family, Trial.at(point, scale), point.basis)
    unit_scalar = np.eye(len(point.scalars))[0]
    selector = point.like(np.zeros(point.samples.shape), unit_scalar).flatten()
    jacobian = sparse.jacobian_at(problem, point.flatten())
    row = jacobian.solve_transposed(selector[None], _GMRES_RTOL)[0]
    # The factor turns a change of frequency into a relative one, or a sum over samples into a mean.
    factor = 1 / point.scalars[0] if point.is_steady else -point.basis.size
    return factor * point.time_unit * point.unflatten(row).samples


_compiled_adjoint_samples = compiled(_adjoint_samples)


def _response_profile(family: Family, solution: Approximation) -> Point:
    """Compute Z in the basis of this solution."""
    point = solution.point
    system = family.system
    runs_on_host = is_dense(point.samples.shape) or components.applies(system)
    adjoint = _adjoint_samples if runs_on_host else _compiled_adjoint_samples
    # The reduced system gives the response to the same kick at all the nodes that one stands for.
    samples = np.asarray(adjoint(family, point, solution.scale)) / system.symmetry.repeats
    if not point.is_steady and (system.layout.depth or not point.basis.is_even):
        # With a warp or with delays that vary, the past is interpolated. The transpose of an
        # interpolation aliases into the high harmonics, so the top third of them is dropped.
        kept_harmonics = 2 * point.basis.harmonics // 3
        smooth = Fourier.of(kept_harmonics).resample(samples)
        samples = point.basis.resample(smooth)
    # Z is periodic even where the orbit winds, and `real_response` does any turning.
    return point.like(samples, point.scalars).in_frame(Frame())


def _refined_profile(orbit: Orbit | Equilibrium, tol: float) -> tuple[Point, Scalar]:
    """Compute Z with ever more harmonics until two in a row agree, and return it with its error.

    The error is infinite if there is no second result to compare the first with.
    """
    view = SolverView(orbit)
    family = Family(system=view.system(), tol=tol)
    solution = view.solution
    profile = _response_profile(family, solution)
    weights = solution.scale[:, None]
    error: Scalar = np.inf
    stalls = 0
    while not error <= tol and stalls < _MOST_STALLS:  # so written that NaN does not pass
        basis = profile.basis if profile.is_steady else memory.next_basis(family.system, profile)
        if basis is None:
            break
        solution = adaptive.correct(family, solution.point, basis, solution.scale)
        if not solution.found:
            break
        coarse = profile
        coarse_error = error
        profile = _response_profile(family, solution)
        change = np.abs(weights * (profile.samples - coarse.onto(profile).samples)).max()
        error = change / np.abs(weights * profile.samples).max() + solution.error
        stalls = 0 if error < coarse_error / 2 else stalls + 1
    return profile, error


def _without_clusters(orbit: Orbit | Equilibrium) -> Orbit | Equilibrium:
    """Give every node of a cluster state its own row, in NumPy arrays.

    On a directed graph, nodes that move as one need not respond alike.
    """
    view = SolverView(orbit)
    return to_host(view.in_clusters(Symmetry()) if view.partition else orbit)


def _check_has_free_phase(orbit: Orbit | Equilibrium) -> None:
    point = SolverView(orbit).point
    if point.frame.cycles:
        raise ValueError("Forcing fixes this orbit's phase, so no kick shifts it for good.")
    if point.is_steady:
        least_frequency = _SURELY_TURNING * orbit.error * (point.frame.unit or 1)
        if not np.abs(orbit.frequency) > least_frequency:
            raise ValueError("A steady state that does not turn has no phase to shift.")


def assemble_response(
    orbit: Orbit | Equilibrium, profile: Point, error: Scalar, code: int
) -> PhaseResponse:
    """Make the result from the samples of Z, whether they were just computed or read from a file.

    Z takes the place of the orbit's profile in a copy of the orbit. The copy keeps the orbit's
    period and symmetry, so it evaluates Z at any time and on every node.
    """
    view = SolverView(_without_clusters(orbit))
    as_solution = view.with_solution(dataclasses.replace(view.solution, point=profile))
    return PhaseResponse(orbit=orbit, error=error, _profile=as_solution, _code=np.int64(code))


def phase_response(
    orbit: Orbit | Equilibrium, *, tol: float = 1e-6, throw: bool = True
) -> PhaseResponse:
    """Find how far a small kick, at any time and to any component of any node, advances an orbit.

    Args:
        orbit: An orbit that is not forced, or an `Equilibrium` whose frame turns.
        tol: The relative error allowed. Harmonics are added until it is met.
        throw: Whether a failure raises `SolveError`, or is only recorded in `.result`.

    ```python
    orbit = hb.find_orbit(hb.models.MackeyGlass())
    response = hb.phase_response(orbit)
    assert response(np.linspace(0, orbit.period, 50)).shape == (50, 1)
    ```
    """
    if not isinstance(orbit, AbstractSolution):
        raise TypeError(f"phase_response takes an Orbit, not {type(orbit).__name__}.")
    SolverView(orbit).check_start(
        "orbit", "phase_response adapts its sizes, so not under jit or grad."
    )
    tol = check_tolerance(tol)
    _check_has_free_phase(orbit)
    profile, error = _refined_profile(_without_clusters(orbit), tol)
    code = RESULTS.successful if error <= tol else RESULTS.too_few_harmonics
    if throw and code != RESULTS.successful:
        raise SolveError(code, f"The error of the phase response is {error:.1e} > {tol:g}.")
    return assemble_response(orbit, profile, error, code)
