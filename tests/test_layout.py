"""Imports run one way, folders stay shallow, and the solver and the classic methods do not use NumPy."""

import ast
from graphlib import TopologicalSorter

import pytest
from helpers import ROOT

PACKAGE = ROOT / "jaxdisc"
# A folder may import from those before it.
FLOORS = ["base", "solver", "inputs", "chain", "processes", "methods", "analysis", "models", "cli"]


def imported_by(path):
    """The dotted names that a file imports. A name taken from a module counts too, as it may be a module itself."""
    names = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    return names


IMPORTS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): imported_by(path)
    for path in PACKAGE.glob("*/**/*.py")
}


def floor(module):
    return FLOORS.index(module.split(".")[1])


def test_imports_run_one_way():
    for module, names in IMPORTS.items():
        assert not [name for name in names if name.startswith("jaxdisc.") and floor(name) > floor(module)], (
            module
        )


def test_no_modules_import_each_other():
    assert set(TopologicalSorter(IMPORTS).static_order()) >= set(IMPORTS)


def test_folders_go_at_most_two_deep():
    assert max(len(path.relative_to(PACKAGE).parent.parts) for path in PACKAGE.rglob("*.py")) <= 2


@pytest.mark.parametrize("folder", ["jaxdisc.solver.", "jaxdisc.methods.classic."])
def test_the_solver_and_the_classic_methods_use_no_numpy(folder):
    used = {name.split(".")[0] for module in IMPORTS if module.startswith(folder) for name in IMPORTS[module]}
    assert "jax" in used and not used & {"numpy", "scipy"}


def test_no_module_imports_an_unstable_part_of_jax():
    unstable = ("jax._src", "jax.core", "jax.custom_batching", "jax.experimental", "jax.extend", "jaxlib")
    assert not [name for names in IMPORTS.values() for name in names if name.startswith(unstable)]
