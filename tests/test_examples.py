"""Every example in the docstrings, the README and the docs runs, and prints what it says."""

import doctest
import importlib
import inspect
import os
import pkgutil
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest
from helpers import ROOT

import jaxdisc as jd

MODULES = [
    importlib.import_module(x.name)
    for x in pkgutil.walk_packages(jd.__path__, "jaxdisc.")
    if "__main__" not in x.name
]
DOCSTRINGS = [test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PAGES_WITH_CODE = [page for page in PAGES if "```python" in page.read_text(encoding="utf-8")]


@pytest.fixture(autouse=True)
def as_a_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.mark.parametrize("example", DOCSTRINGS, ids=lambda example: example.name)
@pytest.mark.slow
def test_docstring(example):
    example.globs = {"jd": jd, "jax": jax, "jnp": jnp}
    assert not doctest.DocTestRunner().run(example).failed


@pytest.mark.parametrize("page", PAGES_WITH_CODE, ids=lambda page: page.name)
@pytest.mark.slow
def test_a_page_runs_in_an_empty_interpreter(page):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    command = [sys.executable, str(ROOT / "tests/run_page.py"), str(page)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert not re.search("MomentWarning|ConvergenceWarning", done.stderr), done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page_lead_to_files(page):
    for target in re.findall(r"\]\(([^):#]+)[#)]", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    members = [name for name in dir(jd.Chain) if not name.startswith("_") and name not in ("data", "static")]
    for name in (*jd.__all__, *jd.models.__all__, *members):
        assert re.search(rf"[`.]{name}\b", reference), name


def public_callables():
    """Each public function, constructor and method, with the docstring that should describe its arguments."""
    reference = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    for owner in (jd, jd.models):
        for name in owner.__all__:
            value = getattr(owner, name)
            if inspect.isfunction(value) or (inspect.isclass(value) and f"`{name}(" in reference):
                yield name, value
            # The members of Chain have a table. Those of another class stand in the rows that name it.
            rows = reference if value is jd.Chain else "".join(re.findall(rf".*`{name}\b.*", reference))
            for member in dir(value) if inspect.isclass(value) else ():
                method = getattr(value, member)
                is_ours = str(getattr(method, "__module__", "")).startswith("jaxdisc")
                if is_ours and inspect.isroutine(method) and re.search(rf"[`.]{member}[`(]", rows):
                    yield f"{name}.{member}", method


def test_every_public_argument_is_described():
    missing = []
    for name, value in public_callables():
        described = inspect.getdoc(value) or ""
        arguments = set(inspect.signature(value).parameters) - {"self"}
        missing += [
            f"{name}({x})" for x in arguments if not re.search(rf"^ +\**{x}:", described, re.MULTILINE)
        ]
    assert not missing
