"""How a GPU would see a sweep: its programs, its launches, and what is left to the host.

The work is ordered and batched by an accelerator's rules, and then solved by the CPU's. So only
the host's time is a time, and it leaves out all that the accelerator would do.
"""

import collections
import dataclasses
import time
from unittest import mock

import jax
import numpy as np

import jaxhb as hb
from jaxhb._runtime import batches, workers
from jaxhb._sweep import assess
from jaxhb._sweep.sweep import SweepSettings, sweep_with

MEMORY = 20e9  # what a sweep plans on a card of 40 GB
GPU_RULES = batches.BatchRules(platform="gpu")


@dataclasses.dataclass
class Record:
    """A record holds what one sweep has asked of the accelerator and of the host."""

    # The useful rows and the total rows of each launch, under its kind: "newton" or "spectra".
    launches: dict = dataclasses.field(default_factory=lambda: collections.defaultdict(list))
    programs: set = dataclasses.field(default_factory=set)  # each with its number of rows
    host_seconds: float = 0.0  # that the workers' threads spend outside the launches


def sweep_as_on_a_gpu(orbit, grid, memory=MEMORY, rules=GPU_RULES, **settings):
    """Sweep by an accelerator's rules, and return the chart with its `Record`."""
    record = Record()
    solve_batch = batches.solve_batch

    def recorded_launch(program, shared, rows, wanted, mesh, vectorised):
        began = time.thread_time()
        kind = "spectra" if program.function is assess.measure else "newton"
        record.launches[kind].append((wanted.sum(), len(wanted)))
        record.programs.add((program, len(wanted)))
        # The launch is not vectorised after all, so that the CPU can skip its padding.
        answers = jax.device_get(solve_batch(program, shared, rows, wanted, mesh, False))
        record.host_seconds -= time.thread_time() - began
        return answers

    def timed_jobs(*arguments):
        began = time.thread_time()
        job_values = batches.run_jobs(*arguments)
        record.host_seconds += time.thread_time() - began
        return job_values

    with (
        mock.patch.object(batches, "solve_batch", recorded_launch),
        mock.patch.object(workers, "run_jobs", timed_jobs),
    ):
        chart = sweep_with(SweepSettings(batches=rules, **settings), orbit, grid, memory=memory)
    return chart, record


def useful_share(launches):
    """Return the share of the rows of these launches that are not padding."""
    useful, total = np.sum(launches, axis=0)
    return useful / total


def grid(*sides):
    """Return a grid of the rate ring's delay and, if there are two sides, of its gain."""
    ranges = {"tau_inter": (0.8, 2.4), "node.beta": (8, 16)}
    return {name: np.linspace(*ranges[name], n) for name, n in zip(ranges, sides, strict=False)}


def measure(*sides):
    """Return the benchmark's one row, for a grid with so many values along each side."""
    orbit = hb.find_orbit(hb.models.rate_ring())
    hb.sweep(orbit, grid(2))  # so that the time below holds no imports
    began = time.thread_time()
    chart, record = sweep_as_on_a_gpu(orbit, grid(*sides))
    on_host = time.thread_time() - began + record.host_seconds
    assert chart.ok.all()
    notes = [f"{len(record.programs)} programs"]
    notes.append(f"{1e6 * on_host / chart.ok.size:.0f} microseconds a point on the host")
    notes += [
        f"{kind}: {len(launches)} launches, {useful_share(launches):.0%} useful"
        for kind, launches in record.launches.items()
    ]
    return [{"work": f"by a GPU's rules: {' x '.join(map(str, sides))}", "note": "; ".join(notes)}]
