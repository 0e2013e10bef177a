"""Imports point one way, down the table of docs/code-map.md."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_no_module_imports_one_from_a_higher_row():
    rows = re.findall(r"^\| (`[_a-z].*?) \|", (ROOT / "docs" / "code-map.md").read_text(), re.M)
    rank = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)`", row)}
    upward = []
    for path in (ROOT / "jaxhb").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.ImportFrom) and node.level and node.module:
                target = resolve_name("." * node.level + node.module, ".".join(parts[:-1]))
                if rank.get(target.split(".")[1], len(rows)) < rank.get(parts[1], 0):
                    upward.append(f"{'.'.join(parts)} imports {target}")
    assert len(rank) > 15 and not upward
