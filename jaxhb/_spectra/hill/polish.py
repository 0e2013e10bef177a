"""Polishing many rough roots of a wave's modes, with few factorisations.

Newton's method on Delta_q(mu) z = 0 keeps the matrix of one root, an *anchor*, for the roots of
similar modes near it. That matrix has only the low harmonics. On the others the derivative in time
outweighs all else, so a division serves. Residuals are exact, by FFTs.

Each root is polished for a *worse* operator and then for a *better* one, and the difference
measures its error. Where Newton's method fails, Muller's method on the determinant takes over.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.arnoldi import start_vectors
from ..._numerics.lu import LU
from ..determinant import contour
from .operator import HillOperator, low_harmonics
from .squares import Guess

_ROUNDING = 1e-12  # a step below this always counts as the last
_NUDGE = 1e-9  # keeps the matrix at an exact root from being singular


class PolishTuning(NamedTuple):
    """The tuning says when Newton's method stops, and which roots share an anchor."""

    most_iterations: int = 40  # After so many iterations Newton's method has failed.
    patience: int = 5  # In so many iterations the step must fall to `progress` of itself.
    progress: float = 0.25
    # A step is the last if it is below this share of the tolerance, or of the root's distance from
    # the axis if that is less.
    last_step_share: float = 0.01
    # The slowest iteration that is allowed leaves an error of so many times its last step.
    remainder: float = 5

    inverse_iterations: int = 3  # So many iterations give an anchor's eigenfunction.
    widest_batch: int = 64  # At most so many roots share an anchor.
    compared_harmonics: int = 2  # Modes are similar if the edges act alike on so many harmonics.

    # A dense matrix has at most so many unknowns. Muller's method on its determinant then takes
    # seconds.
    most_unknowns: int = 3000
    same_root: float = 1e-5  # Roots that are nearer are one, unless that one is repeated.


class Polished(NamedTuple):
    """Polished roots are those of the worse and the better operator, or NaN if not found."""

    worse: np.ndarray
    better: np.ndarray
    unsettled: np.ndarray  # the error that the iteration may have left in each


class _Anchor:
    """The anchor holds Newton's matrix at a rough root, bordered for the change in mu."""

    def __init__(
        self,
        hill: HillOperator,
        characters: np.ndarray,
        point: complex,
        harmonics: int,
        tuning: PolishTuning,
    ) -> None:
        self.tuning = tuning
        self.harmonics = harmonics
        matrix = hill.matrix(characters, point, harmonics)
        factors = LU.of(matrix + _NUDGE * np.eye(len(matrix)))
        symbol_slopes = hill.symbols(characters[None], np.array([point]), order=1)

        # Inverse iteration gives the eigenfunction z, and with it the column Delta'(mu) z.
        self.eigenfunction = np.zeros((1, hill.dim, len(hill.slopes)), complex)
        low_part = low_harmonics(self.eigenfunction, harmonics)
        column = start_vectors(1, len(matrix), 0, np)[0]
        for _ in range(tuning.inverse_iterations):
            vector = factors.solve(column)
            vector /= np.linalg.norm(vector)
            low_part[:] = vector.reshape(low_part.shape)
            derivative = self.eigenfunction - hill.response(symbol_slopes, self.eigenfunction)
            column = low_harmonics(derivative, harmonics).ravel()

        bordered = np.block([[matrix, column[:, None]], [vector.conj(), 0]])
        self.factors = LU.of(bordered, overwrite=True)

    def _corrections(
        self, hill: HillOperator, roots: np.ndarray, residuals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return what Newton's method takes off each root, and off its amplitudes."""
        low_part = low_harmonics(residuals, self.harmonics)
        sides = np.pad(low_part.reshape(len(roots), -1), ((0, 0), (0, 1)))
        solved = np.asarray(self.factors.solve(sides.T)).T
        diagonal = roots[:, None, None] + (hill.damping[:, None] + hill.slopes)
        changes = residuals / diagonal
        low_harmonics(changes, self.harmonics)[:] = solved[:, :-1].reshape(low_part.shape)
        return solved[:, -1], changes

    def iterate(
        self,
        hill: HillOperator,
        characters: np.ndarray,
        guesses: np.ndarray,
        starts: np.ndarray,
        tol: float,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Run Newton's method from a batch of guesses, whose first amplitudes are `starts`.

        Return the roots, their amplitudes and the sizes of their last steps. Where the method
        fails, the root is NaN and the step is inf.
        """
        tuning = self.tuning
        roots = guesses.copy()
        amplitudes = np.zeros((len(roots), hill.dim, len(hill.slopes)), complex)
        low_harmonics(amplitudes, starts.shape[-1] // 2)[:] = starts
        last_steps = np.full(len(roots), np.inf)
        # The first rows stay inf, so that no root is called slow before it has had its patience.
        history = np.full((tuning.patience + tuning.most_iterations, len(roots)), np.inf)
        active = np.flatnonzero(np.isfinite(roots))
        for row in range(tuning.patience, len(history)):
            if not len(active):
                break
            residuals = hill(characters[active], roots[active], amplitudes[active])
            moves, changes = self._corrections(hill, roots[active], residuals)
            roots[active] -= moves
            amplitudes[active] -= changes
            flat = changes.reshape(len(active), -1)
            step = np.abs(moves) + np.sqrt(np.vecdot(flat, flat).real)
            history[row, active] = step

            is_slow = ~(step < tuning.progress * history[row - tuning.patience, active])
            # Stability is decided by the sign of the real part, however small that is.
            accuracy = np.minimum(tol, np.abs(roots[active].real))
            is_done = step < tuning.last_step_share * accuracy + _ROUNDING
            is_done |= is_slow & (step < tuning.last_step_share * tol)
            last_steps[active[is_done]] = step[is_done]
            active = active[~is_done & ~is_slow]
        return np.where(last_steps < np.inf, roots, np.nan), amplitudes, last_steps


def _edge_actions(hill: HillOperator, characters: np.ndarray, harmonics: int) -> np.ndarray:
    """Return how the edges act on each mode's lowest harmonics, as (modes, rows, harmonics)."""
    symbols = hill.symbols(characters, np.zeros(len(characters)))
    of_rows = low_harmonics(symbols, harmonics)[:, len(hill.own) :]
    row_sizes = np.abs(hill.rows).mean(-1).max(axis=(1, 2))
    return of_rows * row_sizes[:, None]


def by_newton(
    worse: HillOperator,
    better: HillOperator,
    modes: np.ndarray,
    guesses: list[Guess],
    tol: float,
    tuning: PolishTuning,
) -> Polished:
    """Polish each guess in its own mode, letting those that are alike share an anchor.

    A root that ends further from its guess than half the slack has not been found, and is NaN.
    """
    starts = np.array([guess.value for guess in guesses], complex)
    slacks = np.array([guess.slack for guess in guesses])
    polished = Polished(np.nan * starts, np.nan * starts, np.zeros(len(starts)))
    distinct_modes, mode_rows = np.unique(modes, return_inverse=True)
    characters = worse.characters(distinct_modes)
    actions = _edge_actions(worse, characters, tuning.compared_harmonics)[mode_rows]

    def polish_batch(anchor: _Anchor, batch: np.ndarray) -> np.ndarray:
        """Record the roots that the anchor finds for these guesses, and tell which it found."""
        of_batch = characters[mode_rows[batch]]
        first, amplitudes, _ = anchor.iterate(
            worse, of_batch, starts[batch], anchor.eigenfunction, tol
        )
        is_near = np.abs(first - starts[batch]) < slacks[batch] / 2
        first[~is_near] = np.nan
        second, _, last_steps = anchor.iterate(better, of_batch, first, amplitudes, tol)
        is_found = np.isfinite(second)
        polished.worse[batch[is_found]] = first[is_found]
        polished.better[batch[is_found]] = second[is_found]
        polished.unsettled[batch[is_found]] = tuning.remainder * last_steps[is_found]
        return is_found

    is_waiting = np.ones(len(starts), bool)
    width = tuning.widest_batch // 4
    while is_waiting.any():
        waiting = np.flatnonzero(is_waiting)
        leader = waiting[0]  # the anchor is at this guess, and serves those that are most like it
        distances = np.abs(actions[waiting] - actions[leader]).max(axis=(1, 2))
        distances += np.abs(starts[waiting] - starts[leader])
        batch = waiting[np.argsort(distances, stable=True)[:width]]

        of_leader = characters[mode_rows[leader]]
        as_located = guesses[leader].harmonics
        doubled = min(2 * as_located, worse.harmonics, tuning.most_unknowns // worse.dim // 2)
        for harmonics in (as_located, doubled):
            anchor = _Anchor(worse, of_leader, starts[leader], harmonics, tuning)
            is_found = polish_batch(anchor, batch)
            del anchor  # its factors are large
            is_waiting[batch[is_found]] = False
            batch = batch[~is_found]
            if not is_waiting[leader]:
                break
        is_waiting[leader] = False  # even if its own anchors failed

        # The next anchor tries twice as many guesses as this one served.
        has_served_all = not len(batch)
        if has_served_all:
            width = min(2 * width, tuning.widest_batch)
        else:
            width = max(2 * int(is_found.sum()), 2)
    return polished


def _by_muller(
    hill: HillOperator,
    mode: int,
    guess: complex,
    spread: float,
    others: list[complex],
    tuning: PolishTuning,
) -> complex:
    """Return a root of the whole determinant with the `others` divided out, or else NaN."""
    if hill.dim * len(hill.slopes) > tuning.most_unknowns:
        return complex(np.nan)
    (characters,) = hill.characters(np.array([mode]))

    def log_determinant(point: complex) -> complex:
        sign, log_size = np.linalg.slogdet(hill.matrix(characters, point, hill.harmonics))
        return log_size + 1j * np.angle(sign)

    search = contour.polish(guess, spread, others)
    try:
        points = next(search)
        while True:
            points = search.send(np.array([log_determinant(point) for point in points]))
    except StopIteration as end:
        return end.value


class _Root(NamedTuple):
    """A root is one entry of `Polished`."""

    worse: complex
    better: complex
    unsettled: float


class _RootList:
    """The list holds each root of a mode once for each time that it repeats.

    Overlapping squares may each have a guess for one root, but two guesses from one square stand
    for two roots. So the list remembers which squares have found each root.
    """

    def __init__(self, same_root: float) -> None:
        self._same_root = same_root
        self._roots: list[_Root] = []
        self._squares: list[set[int]] = []

    def append(self, root: _Root, square: int) -> None:
        self._roots.append(root)
        self._squares.append({square})

    def claim(self, root: _Root, square: int) -> bool:
        """Record that a square has found a root. Return False if it had found that one already."""
        finders_of_copies = [
            finders
            for other, finders in zip(self._roots, self._squares, strict=True)
            if abs(other.better - root.better) < self._same_root + root.unsettled
        ]
        if not finders_of_copies:
            self.append(root, square)
            return True
        for finders in finders_of_copies:
            if square not in finders:
                finders.add(square)
                return True
        return False

    def found_by(self, square: int) -> list[_Root]:
        pairs = zip(self._roots, self._squares, strict=True)
        return [root for root, finders in pairs if square in finders]

    def as_arrays(self) -> Polished:
        worse, better, unsettled = np.array(self._roots, complex).reshape(-1, 3).T
        return Polished(worse, better, unsettled.real)


def separated(
    worse: HillOperator,
    better: HillOperator,
    mode: int,
    guesses: list[Guess],
    polished: Polished,
    tuning: PolishTuning,
) -> tuple[Polished, list[Guess]]:
    """Return each root of a mode once for each time that it repeats, and the guesses that failed.

    `polished` is what Newton's method made of the guesses. That method is slow at a double root,
    and may lead two close guesses to one root. Muller's method takes over there, with the roots
    that the guess's square has found divided out.
    """
    roots = _RootList(tuning.same_root)
    hard = []
    for guess, *entries in zip(guesses, *polished, strict=True):
        root = _Root(*entries)
        if np.isnan(root.better) or not roots.claim(root, guess.square):
            hard.append(guess)

    failed = []
    for guess in hard:
        known = roots.found_by(guess.square)
        known_worse = [root.worse for root in known]
        first = _by_muller(worse, mode, guess.value, guess.slack / 20, known_worse, tuning)
        second = complex(np.nan)
        if abs(first - guess.value) < guess.slack / 2:
            known_better = [root.better for root in known]
            second = _by_muller(better, mode, first, guess.slack / 200, known_better, tuning)
        root = _Root(first, second, 0.0)
        if np.isnan(second):
            failed.append(guess)
        elif not roots.claim(root, guess.square):
            roots.append(root, guess.square)  # it was divided out and is still there, so it repeats
    return roots.as_arrays(), failed
