"""The equations of a connecting orbit, and their sparse Jacobian.

    x'(t) = f(x(t), the delayed terms)

is required at more times than the profile has values, and at t = -inf and t = +inf, where it says
that the limits are steady. Beyond its mesh the profile is constant, so nothing may still grow or
decay there. In the sense of least squares that takes the place of projections on the saddles'
eigenfunctions, of which a delay equation may need any number.

At each time, f needs the profile at a list of *lags*: one for each delayed term, and then one for
each point of the Gauss rule of each distributed delay. Arrays have an axis "lag" in that order.
"""

import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._model.densities import SHALLOW, quadrature
from .._model.system import DelaySystem, row_jacobians
from .._newton.problem import Family
from .._numerics.arrays import NDArray, to_host
from .._numerics.compile import compiled
from .._numerics.gauss import gauss
from .profile import DEGREE, Profile, Stencil

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_GAUSS_POINTS = DEGREE + 2  # the times in each panel at which the equations are required
_KERNEL_POINTS = 5  # the Gauss points on each panel of a distributed delay's density
_PANELS_AFTER = 4  # the panels after the mesh, from which the delayed terms still reach into it
_LAG_RATIO = 8.0  # lags within this ratio of each other share one short panel after an edge
_MOST_LAYERS = 3  # the number of such short panels after one edge
_CHUNK = 256  # the times in one call, fixed so that one program serves every mesh
_STEADY_WEIGHT = 1e3  # the weight of the equations at infinity, over that of the widest panel


def _kernel_rules(system: DelaySystem, parts: int) -> list[tuple[NDArray, NDArray]]:
    """Return the delays and weights of each distributed delay's Gauss rule, as (node, point)."""
    densities = system.past().densities[: len(system.layout.averages)]
    rules = (
        quadrature(density, jnp.zeros(0), SHALLOW, _KERNEL_POINTS, parts) for density in densities
    )
    return [jax.tree.map(lambda array: array.reshape(len(array), -1), rule) for rule in rules]


def _rates(
    system: DelaySystem, parts: int, x: NDArray, past: NDArray, slopes: NDArray, lags: NDArray
) -> tuple[NDArray, NDArray]:
    """Evaluate the right-hand side at one time, and return it with the true lags there.

    The `past` and its `slopes` were sampled at the given `lags`, but the true lags may depend on
    the state and the parameters. Moving the past along its slopes to the true lags makes the
    derivatives of the right-hand side right.
    """
    term_count = len(system.graph)
    first = term_count
    averages = []
    rule_lags = []
    rules = _kernel_rules(system, parts)
    for entry, (delays, weights) in zip(system.layout.averages, rules, strict=True):
        points = slice(first, first + delays.size)
        states = past[points] + slopes[points] * (lags[points] - delays.ravel())[:, None]
        signal_at_points = jax.vmap(functools.partial(system.signal, entry), 1, 1)
        signals = signal_at_points(states.reshape(*delays.shape, -1))
        average = (weights[..., None] * signals).sum(axis=1)
        averages.append((system.graph.rows(entry), average))
        rule_lags.append(delays.ravel())
        first = points.stop

    def terms_at(term_lags: NDArray) -> NDArray:
        shifts = (lags[:term_count] - term_lags)[:, None]
        terms = jnp.asarray(past[:term_count] + slopes[:term_count] * shifts)
        for rows, average in averages:
            terms = terms.at[rows].set(average)
        return terms

    terms, true_lags = system.resolve(
        lambda terms: system.lags(x, terms), terms_at, terms_at(lags[:term_count])
    )
    return system.rhs(x, terms), jnp.concatenate([true_lags, *rule_lags])


class _Derivatives(NamedTuple):
    """The derivatives come with the right-hand side and the true lags, each at many times."""

    rates: np.ndarray  # (time, node, dim): the right-hand side
    lags: np.ndarray  # (time, lag)
    instant: np.ndarray  # (time, node, dim, dim): in the present state
    delayed: np.ndarray  # (time, lag, dim, dim): in the state at each lag
    in_parameters: np.ndarray  # (time, node, dim, parameter)


@compiled
def _derivatives(
    family: Family, parameters: NDArray, parts: int, *by_time: NDArray
) -> tuple[NDArray, ...]:
    """Compute the fields of `_Derivatives`, from the last four arguments of `_rates` by time."""

    def at_time(x: NDArray, past: NDArray, slopes: NDArray, lags: NDArray) -> tuple[NDArray, ...]:
        def rates(parameters: NDArray, x: NDArray, past: NDArray) -> tuple[NDArray, NDArray]:
            return _rates(family.at(parameters), parts, x, past, slopes, lags)

        instant, delayed = row_jacobians(lambda x, past: rates(parameters, x, past)[0], x, past)
        in_parameters, _ = jax.jacfwd(rates, has_aux=True)(parameters, x, past)
        return (*rates(parameters, x, past), instant, delayed, in_parameters)

    return jax.vmap(at_time)(*by_time)


@compiled
def _lag_graph(system: DelaySystem, parts: int) -> tuple[NDArray, NDArray, NDArray]:
    """Return for each lag the node that it feeds, the node that it reads, and whether it reads x'.

    A distributed delay averages a node's own past.
    """
    graph = system.graph
    rule_nodes = [
        np.arange(graph.nodes).repeat(delays.shape[1]) for delays, _ in _kernel_rules(system, parts)
    ]
    targets = jnp.concatenate([graph.targets, *rule_nodes])
    sources = jnp.concatenate([graph.sources, *rule_nodes])
    return targets, sources, np.isin(np.arange(len(targets)), system.past().slopes)


class Linearisation(NamedTuple):
    """A linearisation holds the weighted residual x' - f of a profile, and its derivatives."""

    residual: np.ndarray
    in_profile: "csr_array"  # the profile's values count in units of its scale
    in_parameters: np.ndarray
    is_causal: bool  # false if some lag is negative


class Collocation:
    """A collocation evaluates the equations of one family of models along a profile.

    Each panel of a distributed delay's density is split into `parts` for its Gauss rule.
    """

    def __init__(self, family: Family, parts: int = 1) -> None:
        self.family = family
        self.parts = parts
        lag_graph = to_host(_lag_graph(family.system, parts))
        self.targets, self.sources, self.is_slope = map(np.asarray, lag_graph)

    def linearise(self, profile: Profile, parameters: np.ndarray) -> Linearisation:
        """Evaluate the residual and its derivatives, at these values of the free parameters."""
        # The lags at the final steady state lay out the panels, and are a first guess elsewhere.
        no_lags = np.zeros(len(self.sources))
        at_end = self._at_true_lags(profile, parameters, np.full(1, np.inf), no_lags)
        lags = np.nan_to_num(at_end.lags)
        times, time_weights = _times_and_weights(_panels(profile.edges, lags[0]))
        derivatives = self._at_true_lags(profile, parameters, times, lags)

        slopes = profile(times, 1)
        nodes = profile.values.shape[1]
        row_units = self._row_units(profile, derivatives, slopes)
        row_weights = (time_weights[:, None, None] / row_units).repeat(nodes, axis=1)
        in_parameters = -row_weights[..., None] * derivatives.in_parameters
        return Linearisation(
            residual=(row_weights * (slopes - derivatives.rates)).ravel(),
            in_profile=self._jacobian(profile, times, derivatives, row_weights),
            in_parameters=in_parameters.reshape(row_weights.size, -1),
            is_causal=bool((derivatives.lags >= 0).all()),
        )

    def _row_units(
        self, profile: Profile, derivatives: _Derivatives, slopes: np.ndarray
    ) -> np.ndarray:
        """Return the unit of each component's equation, which is the typical size of its terms."""
        scale = profile.scale
        nodes = profile.values.shape[1]
        strengths = np.abs(derivatives.instant).mean(axis=0).max(axis=0)
        strengths += np.abs(derivatives.delayed[:, ~self.is_slope]).mean(axis=0).sum(axis=0) / nodes
        units = strengths @ scale + np.abs(slopes).max(axis=(0, 1))
        return np.where(units > 0, units, scale)

    def _jacobian(
        self,
        profile: Profile,
        times: np.ndarray,
        derivatives: _Derivatives,
        row_weights: np.ndarray,
    ) -> "csr_array":
        """Assemble the derivative of the weighted residual in the profile's scaled values.

        Entries, rows and columns all broadcast to the axes (time, node or lag, component of the
        equation, component of the state, stencil entry).
        """
        from scipy.sparse import csr_array  # slow to import

        dim = profile.values.shape[-1]
        row_numbers = np.arange(row_weights.size).reshape(row_weights.shape)[..., None, None]
        column_numbers = np.arange(profile.values.size).reshape(profile.values.shape)

        # The present enters through x', and through the first argument of f.
        indices, value_weights = profile.stencil(times)
        slope_weights = profile.stencil(times, 1).weights
        of_slope = np.eye(dim)[..., None] * slope_weights[:, None, None, None]
        present = of_slope - derivatives.instant[..., None] * value_weights[:, None, None, None]
        present_columns = column_numbers[indices].transpose(0, 2, 3, 1)[:, :, None]

        # The past at each lag enters the equations of its target, from the values of its source.
        past_times = times[:, None] - derivatives.lags
        past_indices, past_weights = self._past_stencil(profile, past_times, 0)
        past = -derivatives.delayed[..., None] * past_weights[:, :, None, None]
        past_columns = column_numbers[past_indices, self.sources[:, None]]
        past_columns = past_columns.swapaxes(2, 3)[:, :, None]

        blocks = (
            _nonzero_entries(present, row_numbers, present_columns),
            _nonzero_entries(past, row_numbers[:, self.targets], past_columns),
        )
        entries, rows, columns = map(np.concatenate, zip(*blocks, strict=True))
        entries = entries * row_weights.ravel()[rows] * profile.scale[columns % dim]
        return csr_array((entries, (rows, columns)), (row_weights.size, column_numbers.size))

    def _past_stencil(self, profile: Profile, times: np.ndarray, order: int) -> Stencil:
        """Make the stencil at times of shape (time, lag), an order higher for lags that read x'."""
        indices, weights = profile.stencil(times, order)
        if self.is_slope.any():
            weights[:, self.is_slope] = profile.stencil(times[:, self.is_slope], order + 1).weights
        return Stencil(indices, weights)

    def _sample_past(self, profile: Profile, times: np.ndarray, order: int) -> np.ndarray:
        """Evaluate what each lag reads, or its derivative of this order, as (time, lag, dim)."""
        indices, weights = self._past_stencil(profile, times, order)
        states = profile.values[indices, self.sources[:, None]]
        return np.einsum("trk,trkd->trd", weights, states)

    def _at_lags(
        self, profile: Profile, parameters: np.ndarray, times: np.ndarray, lags: np.ndarray
    ) -> _Derivatives:
        """Differentiate the right-hand side at these times, with the past sampled at `lags`."""
        past_times = times[:, None] - lags
        past = self._sample_past(profile, past_times, 0)
        slopes = self._sample_past(profile, past_times, 1)
        by_time = profile(times), past, slopes, np.broadcast_to(lags, slopes.shape[:2])
        # The last chunk is filled up with the first times again.
        chunks = np.resize(np.arange(len(times)), (math.ceil(len(times) / _CHUNK), _CHUNK))
        by_chunk = [
            _derivatives(self.family, parameters, self.parts, *(array[chunk] for array in by_time))
            for chunk in chunks
        ]
        fields = (np.concatenate(field)[: len(times)] for field in zip(*by_chunk, strict=True))
        return _Derivatives(*fields)

    def _at_true_lags(
        self, profile: Profile, parameters: np.ndarray, times: np.ndarray, lags: np.ndarray
    ) -> _Derivatives:
        """Differentiate the right-hand side at these times, starting from a guess at the `lags`.

        A lag may depend on the past at other lags. Each pass settles one more level of them.
        """
        derivatives = self._at_lags(profile, parameters, times, lags)
        for _ in range(self.family.system.layout.depth):
            derivatives = self._at_lags(profile, parameters, times, np.nan_to_num(derivatives.lags))
        return derivatives


def _nonzero_entries(
    entries: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Broadcast a block's entries with their rows and columns, and list those that are not zero."""
    entries, rows, columns = np.broadcast_arrays(entries, rows, columns)
    is_nonzero = entries != 0
    return entries[is_nonzero], rows[is_nonzero], columns[is_nonzero]


def _panels(edges: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return the edges of the panels over which the squared residual is integrated.

    The panels are the cells, with a few more after the mesh and just after each edge. Only there
    does a short delay read across the edge. Without a panel there, the slopes of two wide cells
    would not have to match.
    """
    lags = lags[lags > 0]
    if not len(lags):
        return edges
    after_mesh = edges[-1] + np.linspace(0, lags.max(), _PANELS_AFTER + 1)
    orders_of_size = np.unique(np.floor(np.log(lags.max() / lags) / np.log(_LAG_RATIO)))
    layer_widths = lags.max() / _LAG_RATIO ** orders_of_size[:_MOST_LAYERS]
    is_wide = np.diff(edges)[:, None] > _LAG_RATIO * layer_widths
    after_edges = (edges[:-1, None] + layer_widths)[is_wide]
    return np.unique(np.concatenate([edges, after_mesh, after_edges]))


def _times_and_weights(panels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the times at which the equations are required, with the weight of each.

    The weights make the sum of squares the integral of the squared residual. The first time is
    -inf and the last is +inf.
    """
    points, weights = gauss(_GAUSS_POINTS)
    widths = np.diff(panels)[:, None]
    times = np.concatenate([[-np.inf], (panels[:-1, None] + widths * points).ravel(), [np.inf]])
    at_infinity = _STEADY_WEIGHT * widths.max() ** 0.5
    return times, np.concatenate([[at_infinity], (widths * weights).ravel() ** 0.5, [at_infinity]])
