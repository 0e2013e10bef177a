"""The switches inside a function of time, such as the `t < s` of `jnp.where(t < s, a, b)`.

A step must end where one flips, or it could pass over a pulse. Derivatives need them too: JAX gives
that function no derivative in s, and where a = b its values show no jump, although its derivative
in a has one.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Var, jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, Float

from .._arrays import NDArray
from .._model.system import DelaySystem
from .lookup import Linearised
from .tape import ROUNDING

Reading = Callable[..., tuple[Array, Array]]  # from operands and result to a level and a state


def _compared(*values: Array) -> tuple[Array, Array]:
    return values[0] - sum(values[1:-1]), values[-1]


def _crossed(*values: Array) -> tuple[Array, Array]:
    return (level := values[0] - sum(values[1:-1])), level > 0


_COMPARISONS = "lt", "le", "gt", "ge", "lt_to", "le_to"
_ROUNDINGS = "sign", "floor", "ceil", "round", "convert_element_type"
JUMPS: dict[str, Reading] = dict.fromkeys(_COMPARISONS + _ROUNDINGS, _compared)
JUMPS["rem"] = lambda a, b, _: (a / b, jnp.trunc(a / b))
KINKS: dict[str, Reading] = dict.fromkeys(("abs", "max", "min"), _crossed)
# A smooth pulse has no switch, but it is centred where a difference vanishes or a sine peaks.
CENTRES: dict[str, Reading] = dict.fromkeys(("add", "sub"), lambda *v: (v[-1], v[-1] > 0))
CENTRES |= dict.fromkeys(("sin", "cos"), lambda a, _: (a, jnp.floor(a / (np.pi / 2))))

_MOST_FLIPS = 32
_CELLS = 512
_HALVINGS = 44  # of a cell, down to rounding error
# Uneven, so that no period falls in step with them.
_PROBES = np.append((np.arange(1, 16) + np.sin(np.arange(1, 16) ** 2) / 3) / 16, 1)


class Switches:
    """Those of `function(t, *states)` that depend on t alone.

    Each has a *level*, such as t - s, and a *state* that flips when the level crosses.
    """

    def __init__(
        self, function: Callable, *states: NDArray, kinds: dict[str, Reading] = JUMPS
    ) -> None:
        with jax.disable_jit():  # to see inside library functions
            traced = jax.make_jaxpr(lambda *a: function(*a))(jnp.zeros(()), *states)
        timed, unknown, found = {traced.jaxpr.invars[0]}, set(traced.jaxpr.invars[1:]), []
        for equation in traced.jaxpr.eqns:
            inputs, name = (
                {v for v in equation.invars if isinstance(v, Var)},
                equation.primitive.name,
            )
            if inputs & unknown:
                unknown.update(equation.outvars)
            elif inputs & timed:
                timed.update(equation.outvars)
                dtypes = [
                    getattr(v.aval, "dtype", np.dtype(bool))
                    for v in (equation.invars[0], *equation.outvars)
                ]
                recast = name == "convert_element_type" and jnp.issubdtype(dtypes[1], jnp.inexact)
                found += [equation] * (name in kinds and dtypes[0] == np.float64 and not recast)
        found.sort(key=lambda equation: equation.primitive.name not in JUMPS)
        exposed = [var for equation in found for var in (*equation.invars, *equation.outvars)]
        unnamed = traced.jaxpr.debug_info._replace(result_paths=None)
        jaxpr = traced.jaxpr.replace(outvars=exposed, debug_info=unnamed)
        jaxpr = dce_jaxpr(jaxpr, [True] * len(exposed), instantiate=True)[0]
        self._inside = lambda t: jaxpr_as_fun(ClosedJaxpr(jaxpr, traced.consts))(t, *states)
        self._found = [
            (e.primitive.name, kinds[e.primitive.name], len(e.invars) + 1) for e in found
        ]

    def __bool__(self) -> bool:
        return bool(self._found)

    def _read(self, t: Array) -> tuple[Array, Array, np.ndarray]:
        """The levels, the states, and which of them make a discontinuity."""
        values, levels, states, sharp = iter(self._inside(t)), [], [], []
        for name, read, count in self._found:
            level, state = read(*(jnp.asarray(next(values)) for _ in range(count)))
            levels.append(jnp.ravel(level))
            states.append(jnp.ravel(state).astype(float))
            sharp += [name not in CENTRES] * state.size
        return (
            jnp.concatenate(levels),
            jax.lax.stop_gradient(jnp.concatenate(states)),
            np.array(sharp),
        )

    def first_flip(self, start: Array, end: Array) -> tuple[Array, Array]:
        """The time just after it, or else `end`; and whether there is a discontinuity then."""
        start = start * (1 + ROUNDING) + np.finfo(float).tiny / ROUNDING**2
        _, first, sharp = self._read(start)

        def narrow(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            lo, hi, _ = carry
            times = jnp.append(lo, jnp.where(_PROBES == 1, hi, lo + (hi - lo) * _PROBES))
            states = jax.vmap(lambda t: self._read(t)[1])(times[1:])
            flipped = (jnp.abs(states - first) > 0).any(axis=1)
            index = jnp.where(flipped.any(), jnp.argmax(flipped), len(flipped) - 1)
            lo, hi = times[index], times[index + 1]
            return lo, hi, flipped.any() & (hi - lo > ROUNDING / 4 * hi)

        end = jax.lax.while_loop(lambda carry: carry[2], narrow, (start, end, start < end))[1]
        return end, (sharp & (self._read(end)[1] != first)).any()

    def flips(self, span: Array) -> Float[Array, " flips"]:
        """When a switch flips inside the history, rising and padded with infinity.

        Very many flips are a table being looked up, not jumps, and are all left out.
        """
        if not self:
            return jnp.full(_MOST_FLIPS, jnp.inf)
        states = jax.vmap(lambda t: self._read(t)[1])
        grid = span * np.linspace(-1 + 4 * ROUNDING, -4 * ROUNDING, _CELLS + 1)
        changes = jnp.diff(states(grid), axis=0).any(axis=1)
        (cells,) = jnp.nonzero(changes, size=_MOST_FLIPS)
        first = states(grid[cells])

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            same = (states(middle) == first).all(axis=1)
            return jnp.where(same, middle, bracket[0]), jnp.where(same, bracket[1], middle)

        times = jax.lax.fori_loop(0, _HALVINGS, halve, (grid[cells], grid[cells + 1]))[1]
        count = jnp.where(changes.sum() <= _MOST_FLIPS, changes.sum(), 0)
        return jnp.where(np.arange(_MOST_FLIPS) < count, times, jnp.inf)

    def shift(self, t: Array, hair: Array) -> Array:
        """Zero, with the derivative of a flip within a hair of t: a level g gives -g_p / g_t."""
        level, slope = jax.jvp(lambda t: self._read(t)[0], (t,), (jnp.ones(()),))
        slope = jax.lax.stop_gradient(slope)
        flipped = (self._read(t - hair)[1] != self._read(t + hair)[1]) & (slope != 0)
        k = jnp.argmax(flipped)
        change = jax.lax.stop_gradient(level[k]) - level[k]
        return jnp.where(flipped[k], change / jnp.where(flipped[k], slope[k], 1), 0)

    def moving(self, jumps: Float[Array, " jumps"], span: Array) -> Float[Array, " jumps"]:
        """The same `jumps` of a history, with their derivatives."""
        if not self:
            return jumps
        return jumps + jax.vmap(self.shift, (0, None))(jnp.minimum(jumps, 0), 4 * ROUNDING * span)


def switches_of(system: DelaySystem, kinds: dict[str, Reading]) -> Switches | None:
    """Those in its right-hand side and its lags, if there are any."""
    if not system.layout.timed:
        return None
    system = system.base if isinstance(system, Linearised) else system

    def outputs(t: Array, x: Array, delayed: Array) -> tuple:
        return system.rhs(x, delayed, t), system.lags(
            x, delayed, t
        ) if system.layout.depth else None

    states = np.zeros(system.shape), np.zeros((len(system.graph), system.dim))
    return Switches(outputs, *states, kinds=kinds) or None
