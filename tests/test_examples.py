"""Every example in the docstrings, the README and the docs runs, and prints what it says."""

import doctest
import importlib
import pkgutil
import re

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


@pytest.fixture(autouse=True)
def as_a_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.mark.parametrize("example", DOCSTRINGS, ids=lambda example: example.name)
def test_docstring(example):
    example.globs = {"jd": jd, "jax": jax, "jnp": jnp}
    assert not doctest.DocTestRunner().run(example).failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, capsys):
    """Python blocks share a namespace. A `text` block right after one is its output; `...` is anything."""
    text, namespace = page.read_text(encoding="utf-8"), {"jd": jd, "jax": jax, "jnp": jnp}
    for code, expected in re.findall(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", text, re.DOTALL):
        if "GaussianMixture(weights=[chance" in code:
            continue  # models/test_savings.py runs the earnings process, and checks its output too.
        exec(code, namespace)
        printed = capsys.readouterr().out
        assert doctest.OutputChecker().check_output(
            expected, printed, doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        ), printed
    for target in re.findall(r"\]\(([^):#]+)[#)]", text):
        assert (page.parent / target).exists(), target


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    members = [name for name in dir(jd.Chain) if not name.startswith("_") and name not in ("data", "static")]
    for name in (*jd.__all__, *jd.models.__all__, *members):
        assert re.search(rf"[`.]{name}\b", reference), name
