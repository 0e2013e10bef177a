"""The distinct stable solutions on the sheets of a sweep are counted at each point.

A *sheet* is the sweep from one starting solution, and has a `Table` of its own. An orbit's
*outline* is its first few harmonics, and a steady state is its own outline.

Two solutions are one if their outlines agree at every node, after a shift in time and a turn along
a declared symmetry. No other symmetry is divided out, so mirror images are two.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._discretisation.metric import Metric
from .._discretisation.phase_conditions import in_phase
from .._discretisation.point import Point
from .._model.reduction import state_shape
from .._solutions.solver_view import SolverView
from .table import Table

# The *closeness* is how far two solves of one solution may differ, relative to its scale.
_CLOSENESS_PER_TOL = 30
_LEAST_CLOSENESS = 1e-7
_MOST_CLOSENESS = 1e-2


def count_attractors(tables: Sequence[Table], tol: float) -> np.ndarray:
    """Count the stable solutions at each point, leaving out any that an earlier sheet has too."""
    closeness = float(np.clip(_CLOSENESS_PER_TOL * tol, _LEAST_CLOSENESS, _MOST_CLOSENESS))
    counted: list[np.ndarray] = []  # for each sheet so far, the points at which it counts
    for table in tables:
        is_new = table.columns["stable"] & table.done
        for earlier, is_counted in zip(tables, counted, strict=False):
            points = np.flatnonzero(is_new & is_counted)
            is_new[points] = ~_are_same(earlier, table, points, closeness)
        counted.append(is_new)
    return np.sum(counted, axis=0)


def _are_same(one: Table, other: Table, points: np.ndarray, closeness: float) -> np.ndarray:
    """Tell, for each of these points, whether two sheets have the same solution there."""
    view = SolverView(one.first)
    turns = view.point.frame.turns
    other_turns = SolverView(other.first).point.frame.turns
    is_same = np.zeros(len(points), bool)
    if one.steady != other.steady or turns != other_turns or not len(points):
        return is_same
    is_angle = view.system().is_angle
    scales = np.maximum(one.columns["scale"][points], other.columns["scale"][points])
    if one.steady and not turns:
        # A state at rest has no phase to match, so all the points are compared at once.
        gaps = _states(one, points) - _states(other, points)
        gaps = np.where(is_angle, (gaps + np.pi) % (2 * np.pi) - np.pi, gaps)
        return (np.abs(gaps) <= closeness * scales[:, None]).all(axis=(1, 2))
    for place, (point, scale) in enumerate(zip(points, scales, strict=True)):
        is_same[place] = _is_copy(
            _outline(one, point), _outline(other, point), Metric(scale=scale), is_angle, closeness
        )
    return is_same


def _states(table: Table, points: np.ndarray) -> np.ndarray:
    """Return the steady states as (point, node, dim), with one node if all nodes are alike."""
    states = table.columns["state"][points]
    partition = SolverView(table.first).partition
    return states[:, partition.members] if partition else states


def _outline(table: Table, point: int) -> Point:
    """Return the outline at one point of the grid, with a row for every node of the model."""
    view = SolverView(table.first)
    frame = view.point.frame
    columns = table.columns
    if table.steady:
        outline = Point.steady(columns["state"][point])
    else:
        outline = Point.orbit(columns["outline"][point], columns["period"][point])
    frequency = columns["frame_frequency"][point] if frame.turns else None
    outline = view.of_every_node(outline.in_frame(frame, frequency))
    *node_axis, _ = state_shape(table.first.model)
    if node_axis and len(outline.samples) < node_axis[0]:
        # One node was solved, and the others are its copies, advanced in time.
        advances = view.symmetry.copies()[0]
        outline = outline.advanced(advances[:, None, None])
        outline = dataclasses.replace(outline, frame=outline.frame.for_nodes(node_axis[0]))
    return outline


def _is_copy(
    one: Point, other: Point, metric: Metric, is_angle: np.ndarray, closeness: float
) -> bool:
    """Tell whether two outlines agree in their winding, their scalars and, in phase, samples."""
    if one.frame.winding != other.frame.winding:
        return False
    if (np.abs(one.scalars - other.scalars) > closeness * metric.units(one)).any():
        return False
    gaps = in_phase(one, other, metric, is_angle).samples - other.samples
    return bool((np.abs(gaps) <= closeness * metric.scale[:, None]).all())
