"""The rules of docs/code-map.md."""

import ast
import graphlib
import re
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[2]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text())
    for path in (ROOT / "jaxhb").rglob("*.py")
}
SOLVERS = (
    *("_discretisation", "_newton", "_spectra", "_bifurcation"),
    *("_continuation", "_curves", "_sweep", "_fit"),
)
NUMERICS = (*SOLVERS, "_model", "_connections", "_search", "_explore", "_simulation")
# These hold public calls, which hand the numerics their threads, bars and files.
DRIVERS = {
    "_continuation.verbs",
    "_curves.switch",
    "_curves.verbs",
    "_explore.explore",
    "_sweep.sweep",
    "_sweep.checkpoint",
    "_fit.fit",
}


def imports(module):
    """Every module that it imports, inside functions too, but not only for its annotations."""
    found, waiting = set(), [TREES[module]]
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            for name in (f"{base}.{alias.name}" for alias in node.names):
                candidates = name, f"{name}.__init__", f"{base}.__init__"
                found.add(next((each for each in candidates if each in TREES), base))
        elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            waiting += ast.iter_child_nodes(node)
    return found


def within(packages):
    modules = [module for module in TREES if module.split(".")[1] in packages]
    return [module for module in modules if module.removeprefix("jaxhb.") not in DRIVERS]


def test_no_module_imports_one_from_a_higher_row():
    table = (ROOT / "docs" / "code-map.md").read_text().partition("\n## ")[0]
    rows = re.findall(r"^\| (`[_a-z].*?) \|", table, re.M)
    rank = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)`", row)}
    rank |= {"__init__": 0, "__main__": 0, "_version": len(rows)}
    upward = [
        f"{module} imports {target}"
        for module in TREES
        for target in imports(module) & TREES.keys()
        if rank[target.split(".")[1]] < rank[module.split(".")[1]]
    ]
    assert not upward


def test_there_is_no_import_cycle():
    graph = {module: imports(module) & TREES.keys() for module in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)
    assert "jaxhb._newton.newton" in graph["jaxhb._newton.step"]


def test_numerics_know_nothing_of_threads_bars_or_files():
    outside = r"(threading|concurrent|threadpoolctl|tqdm|os|pathlib|jaxhb\._runtime(?!\.machine))\b"
    found = [(m, name) for m in within(NUMERICS) for name in imports(m) if re.match(outside, name)]
    assert not found


def test_no_solver_asks_about_rings_or_waves():
    def names(module):
        for node in ast.walk(TREES[module]):
            yield from (getattr(node, field, "") or "" for field in ("id", "attr", "arg"))

    asking = r"(?i)(^|_)(waves?|ring|ringsystem|cyclic|network)($|_(?!cells))"
    assert not [(m, name) for m in within(SOLVERS) for name in names(m) if re.search(asking, name)]


def underscore_attributes(module):
    """Yield each attribute with one leading underscore, and whether the module defines it there."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ClassDef):
            for member in node.body:
                yield getattr(member, "name", None), True
                yield getattr(getattr(member, "target", None), "id", None), True
        elif isinstance(node, ast.Attribute) and re.fullmatch(r"_[a-z]\w*[^_]", node.attr):
            is_own = ast.unparse(node.value) in ("self", "cls", "super()")
            yield node.attr, is_own


def test_no_package_reads_the_underscore_fields_of_another():
    of_named_tuples = {"_replace", "_asdict", "_fields", "_make"}
    foreign = []
    for package in {module.split(".")[1] for module in TREES} - {"_numerics"}:
        modules = [module for module in TREES if module.split(".")[1] == package]
        found = [(m, *each) for m in modules for each in underscore_attributes(m)]
        allowed = of_named_tuples | {name for _, name, is_own in found if is_own}
        foreign += [(module, name) for module, name, _ in found if name not in allowed]
    assert not foreign


def test_no_solver_knows_how_a_basis_transforms_or_places_its_samples():
    packages = set(SOLVERS) - {"_discretisation"}
    hidden = {f"jaxhb._discretisation.{name}" for name in ("fourier", "warp", "pinch", "warped")}
    assert not [module for module in within(packages) if imports(module) & hidden]
    assert set().union(*map(imports, within({"_discretisation"}))) >= hidden
    nodes = [(module, node) for module in within(packages) for node in ast.walk(TREES[module])]
    assert not [module for module, node in nodes if getattr(node, "attr", "") == "warp"]
