"""Imports run one way, and what computes does not use NumPy."""

import ast
from graphlib import TopologicalSorter

from helpers import ROOT

LAYERS = {
    "base": set(),
    "solver": {"base"},
    "inputs": {"base"},
    "chain": {"base", "inputs"},
    "grids": {"base"},
    "shocks": {"base", "inputs", "grids"},
    "processes": {"base", "inputs", "grids", "shocks", "chain"},
    "methods": {"base", "inputs", "solver", "chain", "grids", "shocks", "processes"},
    "reports": {"base", "chain", "processes", "methods"},
    "estimation": {"base", "inputs", "chain"},
    "models": {"base", "chain", "grids", "processes", "methods"},
    "cli": {
        "base",
        "inputs",
        "chain",
        "grids",
        "shocks",
        "processes",
        "methods",
        "reports",
        "estimation",
        "models",
    },
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from (
                [node.module] if isinstance(node, ast.ImportFrom) else [name.name for name in node.names]
            )


def test_imports_run_one_way_and_numpy_stays_at_the_edges():
    with_numpy = set()
    for path in (ROOT / "jaxdisc").glob("*/**/*.py"):
        layer, modules = path.relative_to(ROOT).parts[1], [name.split(".") for name in imports(path)]
        assert {parts[1] for parts in modules if parts[0] == "jaxdisc"} <= LAYERS[layer] | {layer}, path
        if layer not in ("inputs", "cli") and any(parts[0] in ("numpy", "scipy") for parts in modules):
            with_numpy.add(f"{layer}/{path.name}")
    assert with_numpy == {
        "base/arrays.py",
        "base/checks.py",
        "base/programs.py",
        "methods/cloud.py",
        "methods/cloud_points.py",
        "methods/cloud_reduction.py",
        "methods/review.py",
        "methods/size.py",
        "methods/spacing.py",
        "chain/counting.py",
        "chain/export.py",
        "chain/files.py",
        "chain/loading.py",
        "reports/accuracy.py",
        "reports/plots.py",
        "reports/refine.py",
    }


def test_no_modules_import_each_other():
    graph = {}
    for path in (ROOT / "jaxdisc").glob("*/**/*.py"):
        nodes = [
            x for x in ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if isinstance(x, ast.ImportFrom)
        ]
        used = {name for x in nodes for name in (x.module, *(f"{x.module}.{y.name}" for y in x.names))}
        graph[".".join(path.relative_to(ROOT).with_suffix("").parts)] = used
    assert set(TopologicalSorter(graph).static_order()) >= set(graph)
