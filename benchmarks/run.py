"""Runs the benchmarks and prints one table.

Each runs in a process of its own, so that its peak memory is its own, and checks every answer
before its time counts.
"""

import argparse
import importlib
import json
import subprocess
import sys
from pathlib import Path

from timing import peak_bytes


def tasks(biftool, baseline):
    return {
        "diagram": [("diagram", "measure", biftool, baseline)],
        "curve": [("hopf_curve", "measure", biftool)],
        "nested": [("nested", "measure", biftool)],
        "milling": [("milling", "measure")],
        "rings": [
            ("rings", "measure", n, dense) for dense in (False, True) for n in (10, 100, 1000)
        ],
        "waves": [("rings", "wave", n) for n in (7, 20, 50)],
        "simulation": [("simulation", "measure")],
        "sweep": [("sweep", "measure", baseline), ("sweep", "scaling")],
        "launches": [("launches", "measure", *sides) for sides in ((200,), (32, 32), (256, 256))],
        "devices": [("sweep", "devices")],
        "steady": [("steady_chart", "measure")],
        "determinant": [("determinant", "measure")],
        "gradient": [("gradient", "measure")],
        "connectome": [("networks", "connectome"), ("networks", "diagram")],
        "rest": [("networks", "rest")],
        "sparse": [("networks", "sparse", n) for n in (100, 300, 1000)],
    }


def run_here(module, function, *arguments):
    import jax

    jax.config.update("jax_enable_x64", True)
    rows = getattr(importlib.import_module(module), function)(*arguments)
    print(json.dumps([{"peak_bytes": peak_bytes()} | row for row in rows]))


def run_apart(task):
    print(f"Running {task[0]}.{task[1]}", file=sys.stderr)
    command = [sys.executable, __file__, "--task", json.dumps(task)]
    return json.loads(subprocess.check_output(command).splitlines()[-1])


def cells(row):
    def seconds(value):
        return "" if value is None else f"{value:.3g}"

    warm, peer = row.get("warm"), row.get("peer_seconds")
    return [
        row["work"],
        seconds(max(row["first"] - warm, 0) if "first" in row else None),
        seconds(warm),
        f"{row['peak_bytes'] / 2**20:.0f}",
        row.get("peer", ""),
        seconds(peer) or "skipped" * ("peer" in row),
        f"{peer / warm:.1f}" if peer else "",
        row.get("note", ""),
    ]


def print_table(rows):
    header = ["Work", "Compile s", "Warm s", "Peak MB", "Peer", "Peer s", "Ratio", "Note"]
    table = [header, *map(cells, rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for line in table:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def main():
    def absolute(path):
        return str(Path(path).resolve())

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--biftool", type=absolute, help="the folder of DDE-BIFTOOL; needs Octave")
    parser.add_argument("--baseline", type=absolute, help="the NumPy and SciPy ring script")
    parser.add_argument("--only", nargs="+", choices=tasks(None, None), help="run only these")
    parser.add_argument("--task", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.task:
        return run_here(*json.loads(arguments.task))
    groups = tasks(arguments.biftool, arguments.baseline)
    chosen = [task for name in arguments.only or groups for task in groups[name]]
    print_table([row for task in chosen for row in run_apart(task)])


if __name__ == "__main__":
    main()
