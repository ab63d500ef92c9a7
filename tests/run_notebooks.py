"""`make notebooks` runs this. It is apart from the tests because each notebook takes about a minute."""

import importlib.util
import os
import re
import shutil
import subprocess
import sysconfig
import venv
from types import SimpleNamespace

import nbclient
import nbformat
import pytest
from helpers import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
SMALL = "c.InlineBackend.rc = {'figure.dpi': 70}"
# Progress is not a result, and nor is the empty line that ends a bar.
PROGRESS = re.compile(r"\r|^jaxdisc: |^\n$")
# Colab's part in the first cell: a module that hands over one uploaded file.
COLAB = """
import sys, types
files = types.SimpleNamespace(upload=lambda: {"jaxdisc-main (1).zip": open("upload.zip", "rb").read()})
sys.modules.update({"google": files, "google.colab": files, "google.colab.files": files})
"""


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_valid_runs_and_draws(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    (tmp_path / "ipython_config.py").write_text(SMALL)
    # The kernel is reached through socket files, so no port is opened.
    resources, arguments = {"metadata": {"path": str(tmp_path)}}, [f"--config={tmp_path}/ipython_config.py"]
    client = nbclient.NotebookClient(
        notebook, timeout=600, resources=resources, record_timing=False, extra_arguments=arguments
    )
    client.create_kernel_manager().transport = "ipc"
    client.km.ip = str(tmp_path / "kernel")
    client.execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2
    if os.environ.get("JAXDISC_REFRESH"):
        notebook.metadata.pop("widgets", None)
        for cell in (x for x in notebook.cells if x.cell_type == "code"):
            cell.outputs = [x for x in cell.outputs if not PROGRESS.search(x.get("text", ""))]
        nbformat.write(notebook, path)
    assert 20_000 < path.stat().st_size < 400_000


def test_the_first_cell_installs_an_upload_where_jaxdisc_is_absent(tmp_path):
    for name in ("jaxdisc", "pyproject.toml", "README.md"):
        (tmp_path / "source/main").mkdir(parents=True, exist_ok=True)
        (shutil.copytree if name == "jaxdisc" else shutil.copy)(ROOT / name, tmp_path / "source/main" / name)
    shutil.make_archive(tmp_path / "work/upload", "zip", tmp_path / "source")
    # An empty folder of that name must not pass for the package.
    (tmp_path / "work/jaxdisc").mkdir()
    venv.create(tmp_path / "env", with_pip=True)
    python, cell = tmp_path / "env/bin/python", nbformat.read(NOTEBOOKS[0], as_version=4).cells[0].source
    # As on Colab, JAX and Matplotlib are there already.
    packages = next((tmp_path / "env").glob("lib/*/site-packages"))
    for entry in os.scandir(sysconfig.get_path("purelib")):
        if "jaxdisc" not in entry.name and not entry.name.startswith(
            ("pip", "setuptools", "_distutils", "distutils", "pkg_")
        ):
            (packages / entry.name).exists() or (packages / entry.name).symlink_to(entry.path)
    code = f"{COLAB}{cell}\ndel sys.modules['google.colab']\nimport jaxdisc\nprint(jaxdisc.__file__)"
    done = subprocess.run([python, "-c", code], cwd=tmp_path / "work", capture_output=True, text=True)
    assert str(packages / "jaxdisc") in done.stdout, done.stderr


def test_the_first_cell_replaces_a_jax_that_is_excluded(monkeypatch, capsys):
    calls = []

    def pip(command, **_):
        calls.append(command)
        pinned = any(x.startswith("jax==") for x in command)
        return subprocess.CompletedProcess(command, int(pinned), "", "ERROR: ResolutionImpossible" * pinned)

    there = {"jax", "jaxlib", "jax_cuda12_plugin"}
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda x: SimpleNamespace(origin=x) if x in there else None
    )
    monkeypatch.setattr(subprocess, "run", pip)
    monkeypatch.chdir(ROOT / "notebooks")
    for path in NOTEBOOKS:
        with pytest.raises(RuntimeError, match="restart the notebook"):
            exec(nbformat.read(path, as_version=4).cells[0].source, {})
        assert calls[-1][-1] == "jax[cuda12]" and "cannot use jax==" in capsys.readouterr().out
