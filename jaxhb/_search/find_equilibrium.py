"""`find_equilibrium`: harmonic balance with no harmonics."""

from typing import Any

import numpy as np

from .._balance import adaptive
from .._balance.equations import Cycle
from .._balance.implicit import differentiable_newton
from .._balance.newton import Solution
from .._balance.problem import Problem
from .._balance.solutions import Equilibrium, Extent, Orbit
from .._compile import is_staged
from .._model.checks import check_tolerance
from .._model.graphs import Ring
from .._model.reduction import as_system
from .._model.system import DelaySystem
from .._stability.floquet import check_single
from .._status import RESULTS, SolveError, is_traced
from . import guesses

_FACTORISATIONS = 100  # they are cheap, and a steep sigmoid needs many short steps


def find_equilibrium(
    model: Any, guess: Any = None, *, tol: float = 1e-6, throw: bool = True
) -> Equilibrium:
    """A steady state near a guess, stable or not.

    It works under `jit`, `vmap` and `grad`; give an `Equilibrium` as the guess there, so that
    `characteristic_roots` can size itself.

    Args:
        model: Any model.
        guess: A number, a state, an `Equilibrium`, or an `Orbit` for its mean. On a ring, a guess
            that is the same for every node gives a uniform state, whose roots split into modes.
        tol: The relative error allowed.
        throw: Whether a failure raises `SolveError`, or is only recorded in `.result`.

    ```python
    rest = hb.find_equilibrium(hb.models.MackeyGlass(), 0.8)
    assert abs(rest.state[0] - 1) < 1e-12
    ```
    """
    tol = check_tolerance(tol)
    as_system(model)
    time_scale, extent, floor = 1.0, None, 0.0
    if isinstance(guess, Equilibrium | Orbit):
        check_single(guess)
        samples = guess._base.cycle.samples if guess.wave is not None else guess.samples
        starts = [guesses.node_samples(model, samples).mean(axis=-1)]
        if isinstance(guess, Equilibrium):
            time_scale, extent = guess._base.cycle.period, guess._extent
            floor = guess._base.scale if guess._base.scale.shape[0] == starts[0].shape[1] else 0.0
    elif guess is None:
        starts = list(guesses.default_states(guesses.full_shape(model)[1]))
    else:
        starts = [guesses.constant_state(model, guess)]
    wave = None if isinstance(model, Ring) and len(starts[0]) > 1 else 0
    system = as_system(model, wave)
    adaptive.check_size(system, 0)

    def problem(start: Any) -> Problem:
        cycle = Cycle(guesses.for_wave(model, start[..., None], wave), time_scale)
        # A state that turns out to be zero is measured against the guess.
        return Problem.fixed(system, cycle, floor + 1e-3 * abs(start).max(axis=0))

    if is_traced(model, guess) or is_staged():
        solution = differentiable_newton(problem(starts[0]), tol)
        return Equilibrium._of(model, wave, solution, extent or Extent(1.0, 1.0, 0, 64.0))
    for start in starts:
        solution = adaptive.run(problem(start), tol, _FACTORISATIONS)
        if solution.code == RESULTS.successful:
            break
    return _finish(model, wave, system, solution, throw)


def _finish(
    model: Any, wave: int | None, system: DelaySystem, solution: Solution, throw: bool
) -> Equilibrium:
    if (code := RESULTS(int(np.asarray(solution.code)))) != RESULTS.successful:
        if throw:
            raise SolveError(code)
        solution = adaptive.failure(system, 0, code)
    return Equilibrium._of(model, wave, solution, Extent.of(solution, system))
