"""Data files, process files and output files as people have them."""

import datetime
import io
import json
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import close
from scipy.io import loadmat, savemat

import jaxdisc as jd
from jaxdisc.cli import command, data_file, process_file
from jaxdisc.inputs.series import read_series

DATA = (np.random.default_rng(0).normal(size=(60, 2)) + [5, 1234]).round(2)
DAYS = [datetime.date(1990 + k // 4, 3 * (k % 4) + 1, 1) for k in range(60)]


def run(*arguments):
    return command.main([*map(str, arguments), "--no-cache"])


def text(
    date="%Y-%m-%d", delimiter=",", number=str, step=1, above="", below="", header=("date", "chômage", "y")
):
    rows = [
        delimiter.join([day.strftime(date), *map(number, row)])
        for day, row in zip(DAYS, DATA.tolist(), strict=True)
    ]
    return above + "\n".join([delimiter.join(header), *rows[::step]]) + "\n" + below


def german(x):
    return f"{x:,.2f}".translate(str.maketrans(",.", ".,"))


FILES = {
    "plain": text().encode(),
    "mark, newest first": text(step=-1).replace("\n", "\r\n").encode("utf-8-sig"),
    "German Excel": text(
        "%d.%m.%Y", ";", german, -1, "Daten, 1990-2004;;\n;;\n", ";;\nQuelle: Amt;;\n"
    ).encode("cp1252"),
    "American Excel": text("%m/%d/%y", number=lambda x: f'"{x:,.2f}"', step=-1)
    .replace("\n", ",\n\n")
    .encode(),
    "Unicode text": text("%b-%y", "\t").encode("utf-16"),
    "declared": text(delimiter="|", above="sep=|\n# a comment\n").encode(),
    "year and month": text("%Y,%m", step=-1, header=("Year", "Month", "chômage", "y")).encode(),
}


@pytest.mark.parametrize("name", FILES)
def test_a_csv_as_spreadsheets_save_it(name, tmp_path):
    (tmp_path / "data.csv").write_bytes(FILES[name])
    values, names, _ = read_series("data", data_file.read_table(tmp_path / "data.csv"))
    close(values, DATA)
    assert names == ("chômage", "y")


def test_from_data_to_a_chain_in_every_format(tmp_path, capsys):
    process = jd.VAR.fit(DATA[:, ::-1])
    (tmp_path / "a.csv").write_bytes(FILES["German Excel"])
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet()
    for row in (
        ["A title"],
        [],
        ["Date", "chômage", "y"],
        *([day, *x] for day, x in zip(DAYS[::-1], DATA[::-1].tolist(), strict=True)),
    ):
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    savemat(
        tmp_path / "a.mat",
        {"B": process.coefs, "Psi": process.cov, "b": np.asarray(process.intercept)[:, None], "T": 60},
    )
    for name in ("a.csv", "a.xlsx", "a.mat"):
        flags = [] if name == "a.mat" else ["--lags", 1, "--columns", "Y, chômage"]
        assert run(tmp_path / name, *flags, "--out", tmp_path / "chain.mat") == 0
        close(loadmat(tmp_path / "chain.mat")["states"], jd.maxent(process, 9).states, 1e-8)
        printed = capsys.readouterr().out
        assert "coefs = [[" in printed and (not flags or "Read 60 periods of y, chômage" in printed)
    lags = np.arange(8).reshape(2, 2, 2) / 30
    for coefs in (np.moveaxis(lags, 0, 2), np.hstack(lags)):
        savemat(tmp_path / "a.mat", {"model": {"A": coefs, "Sigma": np.eye(2)}})
        close(process_file.construct(process_file.read_matlab(tmp_path / "a.mat")).coefs, lags)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", text().replace("1991-01-01,", "1991-01-01,n.a.#"), "line 6, column 'chômage'"),
        ("a.csv", "x;y\n" + "1.234;2.345\n" * 9, "decimal mark or a thousands separator"),
        ("a.xlsx", "text", "not an Excel workbook"),
        ("a.mat", "text", "-v7"),
        ("a.toml", "coefs = [0.9]\n[shock]\nstd = 1\nn = 7", "write it above [shock]"),
        ("a.toml", "coefs = [[0.9]]\nSigma = [[1]]", "write cov"),
        ("a.toml", "sigma = 1\n[a]\nrho = 0.5\n[A]\nrho = 0.6", "duplicate"),
        ("a.toml", "rho = " + "[" * 5000, "past the limit of 32"),
        ("a.json", "[" * 50 + "]" * 50, "past the limit of 32"),
        ("a.toml", "rho = 0.5\nsigma = 1\nn = " + "9" * 400, "far too large"),
        ("a.toml", "#" * (2**24 + 1), "past the limit of 16 MiB"),
    ],
    ids=range(11),
)
def test_a_bad_file_is_one_clear_line(tmp_path, capsys, name, content, message):
    (tmp_path / name).write_text(content, encoding="utf-8")
    assert run(tmp_path / name) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.parametrize(
    ("content", "kind", "variance"),
    [
        ("Coefs = [[0.6]]\nCov = [[4]]  # résumé", jd.VAR, 6.25),
        ("B = [[0.6]]\nPsi = [[4]]\nb = [1]", jd.VAR, 6.25),
        ("rho = 0.6\n[Shock]\nDF = 5\nstd = 2", jd.AR, 6.25),
        ("sigma = 2\n[process]\nrho = 0.6", jd.AR1, 6.25),
    ],
)
def test_other_spellings_of_a_process(tmp_path, content, kind, variance):
    (tmp_path / "p.toml").write_bytes(content.encode("cp1252"))
    process = process_file.construct(process_file.read(tmp_path / "p.toml"))
    assert type(process) is kind
    close(jax.jit(kind.population)(process).cov, variance, 1e-14)


def test_resume_keeps_only_what_the_same_settings_made(tmp_path, capsys):
    def saved(members, *flags):
        (tmp_path / "many.json").write_text(json.dumps({"sigma": 1, "process": members}))
        assert run(tmp_path / "many.json", "--out", tmp_path / "c.npz", "--resume", *flags) == 0
        out, err = capsys.readouterr()
        assert out.count("saved to") + err.count("skipped") == len(members)
        return [line.split(":")[0] for line in out.splitlines()]

    assert saved([{"rho": 0.5}, {"rho": 0.6}]) == ["1", "2"]
    assert saved([{"rho": 0.5, "source": "a note"}, {"rho": 0.7}]) == ["2"]
    assert saved([{"rho": 0.8}, {"rho": 0.5}, {"rho": 0.7}]) == ["1", "2", "3"]
    (tmp_path / "c-2.npz").write_bytes((tmp_path / "c-1.npz").read_bytes())
    assert saved([{"rho": 0.8}, {"rho": 0.5}]) == ["2"]
    assert saved([{"rho": 0.8}], "--n", 5) == ["1"]
    close(jd.load(tmp_path / "c-2.npz").cov(), 4 / 3, 1e-12)


def test_any_name_gives_a_file_on_any_terminal(tmp_path, monkeypatch):
    names = ["Storesletten et al. (2004)", "Côte d'Ivoire", "भारत", "ρ=0.9", "a/b", "a:b"]
    (tmp_path / "many.json").write_text(json.dumps([{"name": x, "rho": 0.5, "sigma": 1} for x in names]))
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert run(tmp_path / "many.json", "--out", tmp_path / "c.npz") == 0
    assert len(list(tmp_path.glob("c-*.npz"))) == 6 and (tmp_path / "c-भारत.npz").exists()


@pytest.mark.skipif(not Path("/proc/self").exists(), reason="needs a folder that no one can write")
def test_a_folder_that_cannot_be_written_is_found_first(capsys):
    assert run("--out", "/proc/self/chain.npz") == 2
    out, err = capsys.readouterr()
    assert not out and "cannot be written" in err


def test_a_device_without_float64_gives_way_to_the_cpu(tmp_path, monkeypatch):
    (tmp_path / "p.toml").write_text("rho = 0.9\nsigma = 0.1")
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    try:
        assert run(tmp_path / "p.toml", "--out", tmp_path / "c.npz") == 0
        assert (
            jax.config.jax_default_device.platform == "cpu"
            and jd.load(tmp_path / "c.npz").dtype == np.float64
        )
    finally:
        jax.config.update("jax_default_device", None)


def test_remarks_are_passed_over(tmp_path):
    path = tmp_path / "data.csv"
    header, *rows = text().splitlines()
    remarked = "\n".join([header + ",Remarks", *(row + ",checked" for row in rows)])
    path.write_bytes(remarked.encode("cp1252"))
    values, _, notes = read_series("data", data_file.read_table(path))
    close(values, DATA)
    assert "'Remarks'" in notes[-1]
