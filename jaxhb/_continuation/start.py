"""The first solution of a branch or a curve, which has no neighbour to predict it from."""

import dataclasses
import math

from .._discretisation import resolution
from .._newton import adaptive
from .._newton.problem import Family
from .._newton.solution import Solution
from .._newton.step import Trial
from .._numerics.jobs import run_alone
from .arc import take
from .follow import MAX_HARMONICS

_FIRST_FACTORISATIONS = 8  # more than a step is allowed, since the guess may be poor


def first_solution(family: Family, trial: Trial) -> Solution:
    """Solve a trial with as many harmonics as `tol` needs."""
    trial = dataclasses.replace(trial, factorisations=_FIRST_FACTORISATIONS)
    profile_tol = adaptive.PROFILE_OF_PERIOD * family.tol
    guess = resolution.economical(family.system, trial.origin, trial.origin.basis, profile_tol)
    trial = trial.on(guess.basis)
    solution = take(family, trial, trial.origin.basis)
    accuracy = adaptive.Accuracy(family.tol, math.inf, MAX_HARMONICS)
    return run_alone(adaptive.refine(family, trial, solution, accuracy), family)
