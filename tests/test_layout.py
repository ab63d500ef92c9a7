"""Imports run one way, and what computes does not use NumPy."""

import ast

from helpers import ROOT

LAYERS = {
    "base": set(),
    "solver": {"base"},
    "chain": {"base"},
    "grids": {"base"},
    "processes": {"base", "grids", "chain"},
    "methods": {"base", "solver", "chain", "grids", "processes"},
    "analysis": {"base", "chain", "processes", "methods"},
    "models": {"base", "chain", "grids", "processes", "methods"},
    "cli": {"base", "chain", "processes", "methods", "analysis"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from (
                [node.module] if isinstance(node, ast.ImportFrom) else [name.name for name in node.names]
            )


def test_imports_run_one_way_and_numpy_stays_at_the_edges():
    with_numpy = set()
    for path in (ROOT / "jaxdisc").glob("*/*.py"):
        layer, modules = path.parent.name, [name.split(".") for name in imports(path)]
        assert {parts[1] for parts in modules if parts[0] == "jaxdisc"} <= LAYERS[layer] | {layer}, path
        if any(parts[0] in ("numpy", "scipy") for parts in modules):
            with_numpy.add(f"{layer}/{path.name}")
    assert with_numpy == {"chain/files.py", "analysis/plots.py"}
