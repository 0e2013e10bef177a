"""Lists of orbits or steady states in a file, with all that a later computation starts from.

Solutions differ in their harmonics, so their samples lie end to end, with a count for each.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._balance.equations import Cycle
from .._balance.problem import Point
from .._balance.solutions import Base, Equilibrium, Extent, Invariant, Orbit
from .groups import Group


def _add_samples(group: Group, name: str, samples: Sequence[Any]) -> None:
    group.add(name, f"solved_node component {name}_sample", np.concatenate(samples, axis=-1))
    group.add(f"{name}_count", "solution", [each.shape[-1] for each in samples])


def _read_samples(saved: Any, name: str) -> list[np.ndarray]:
    ends = np.cumsum(saved[f"{name}_count"].values)
    return [part.copy() for part in np.split(saved[name].values, ends[:-1], axis=-1)]


def add_steps(group: Group, name: str, steps: Sequence[Point]) -> None:
    """A step is a change in the samples, in the logarithm of the period and in the parameter."""
    _add_samples(group, name, [step.samples for step in steps])
    group.add(f"{name}_log_period", "solution", [step.log_period for step in steps], float)
    group.add(f"{name}_value", "solution", [step.value for step in steps], float)


def read_steps(saved: Any, name: str) -> list[Point]:
    scalars = (saved[f"{name}_{part}"].values for part in ("log_period", "value"))
    return list(map(Point, _read_samples(saved, name), *scalars))


def solutions_group(solutions: Sequence[Invariant]) -> Group:
    group = Group()
    _add_samples(group, "state", [s._base.cycle.samples for s in solutions])
    add_steps(group, "correction", [s._base.correction for s in solutions])
    group.add("scale", "solution component", [s._base.scale for s in solutions], float)
    facts = [
        {
            "period": s._base.cycle.period,
            "error": s.error,
            "profile_error": getattr(s, "profile_error", np.nan),
            "result": int(s._code),
            "fastest_rate": s._base.rate,
            # Bounds from above, which size the arrays of a computation under jit.
            "delay_in_periods": s._extent.reach,
            "any_delay_in_periods": s._extent.full_reach,
            "radians_in_period": s._extent.radians,
            "delayed_terms": s._extent.taps,
        }
        for s in solutions
    ]
    for name in facts[0]:
        group.add(name, "solution", [each[name] for each in facts])
    return group


def read_solutions(saved: Any, models: Sequence[Any], wave: int | None) -> list[Any]:
    """One for each model."""
    columns = {name: each.values for name, each in saved.items() if each.dims[0] == "solution"}
    rows = zip(models, _read_samples(saved, "state"), read_steps(saved, "correction"), strict=True)
    solutions: list[Any] = []
    for index, (model, samples, correction) in enumerate(rows):
        row = {name: column[index] for name, column in columns.items()}
        cycle = Cycle(samples, row["period"])
        shared: dict[str, Any] = {
            "model": model,
            "_base": Base(cycle, correction, scale=row["scale"], rate=row["fastest_rate"]),
            "error": row["error"],
            "_code": row["result"],
            "wave": wave,
            "_extent": Extent(
                reach=float(row["delay_in_periods"]),
                full_reach=float(row["any_delay_in_periods"]),
                taps=int(row["delayed_terms"]),
                radians=float(row["radians_in_period"]),
            ),
        }
        if cycle.steady:
            solutions.append(Equilibrium(**shared))
        else:
            solutions.append(Orbit(**shared, profile_error=row["profile_error"]))
    return solutions
