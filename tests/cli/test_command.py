import json
import subprocess
import sys

import jax
import pytest
from helpers import close

import jaxdisc as jd
from jaxdisc.cli import command, device_check
from jaxdisc.cli.device_jobs import Step

TEXT = 'type = "AR1"  # ρ\nrho = 0.9\nsigma = 0.1\nintercept = 0.5\n'


def run(*arguments):
    return command.main([*map(str, arguments), "--no-cache"])


@pytest.mark.device
def test_the_main_job_prints_true_against_chain_moments_and_the_comparison(capsys):
    assert run() == 0
    lines = capsys.readouterr().out.splitlines()
    assert next(line for line in lines if "cov(spending, spending)" in line).split()[2:4] == ["0.0127413"] * 2
    assert any(line.startswith("tauchen_hussey") for line in lines)


def test_the_module_runs_in_float64_and_importing_changes_no_setting(tmp_path):
    (tmp_path / "p.json").write_text('{"rho": 0.9, "sigma": 0.1}')
    check = "import jax, runpy; before = dict(jax.config.values); import jaxdisc; "
    check += "assert all(jax.config.values[k] == v for k, v in before.items()); runpy.run_module('jaxdisc')"
    subprocess.run(
        [
            sys.executable,
            "-c",
            check,
            tmp_path / "p.json",
            "--method",
            "tauchen",
            "--out",
            tmp_path / "c.npz",
        ],
        check=True,
        capture_output=True,
    )
    close(jd.load(tmp_path / "c.npz").P, jd.tauchen(jd.AR1(rho=0.9, sigma=0.1), 9).P, 1e-15)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("ending", ["toml", "json"])
def test_encodings_and_line_ends(tmp_path, encoding, ending):
    text = TEXT if ending == "toml" else json.dumps({"rho": 0.9, "sigma": 0.1, "intercept": 0.5}, indent=1)
    (tmp_path / f"p.{ending}").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert run(tmp_path / f"p.{ending}", "--out", tmp_path / "c.npz") == 0
    close(jd.load(tmp_path / "c.npz").states, jd.maxent(jd.AR1(rho=0.9, sigma=0.1, mean=5), 9).states, 1e-13)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("rho = 0,9", [], "line 1"),
        ("", [], "holds no process"),
        ("rho = 0.9\nsigma = 1\nmu = 2", [], "write mean or intercept"),
        ("rho = 1.0\nsigma = 1", [], "not stationary"),
        (TEXT, ["--n", "2.5"], "n=2.5 is not whole"),
        (TEXT, ["--method", "tauchn"], "Did you mean 'tauchen'"),
        (TEXT, ["--out", "chain.txt"], ".npz, .mat, .csv"),
        (TEXT, ["--n", "1000000"], "--max-gib"),
        ('[[process]]\nname = "../x"\nrho = 0.5\nsigma = 1', [], "cannot name a file"),
    ],
)
def test_bad_input_is_one_clear_line(tmp_path, capsys, text, flags, message):
    (tmp_path / "p.toml").write_text(text, encoding="utf-8")
    assert run(tmp_path / "p.toml", *flags) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_tolerance_replaces_the_files_n(tmp_path):
    (tmp_path / "p.toml").write_text("n = 21\ncoefs = [0.9]\nma = [0.3]\nshock = { std = 0.1 }")
    assert run(tmp_path / "p.toml", "--tol", "1e-6", "--out", tmp_path / "c.npz") == 0
    chain = jd.load(tmp_path / "c.npz")
    assert chain.n_states < 50
    close(chain.cov()[0, 0], 0.01 * (1 + 0.54 + 0.09) / 0.19, rtol=1e-6)


def test_many_processes_survive_a_bad_one_and_an_interruption(tmp_path, capsys, monkeypatch):
    members = [
        {"name": name, "rho": rho, "sigma": 1} for name, rho in zip("abcd", (0.5, 2, 0.7, 0.8), strict=True)
    ]
    (tmp_path / "many.json").write_text(json.dumps(members))
    arguments, save = (tmp_path / "many.json", "--out", tmp_path / "c.npz"), jd.Chain.save

    def interrupted(chain, path, **options):
        if path.name == "c-d.npz":
            raise KeyboardInterrupt
        save(chain, path)

    with monkeypatch.context() as patch:
        patch.setattr(jd.Chain, "save", interrupted)
        assert run(*arguments) == 130
    assert sorted(path.name for path in tmp_path.glob("*.npz")) == ["c-a.npz", "c-c.npz"]
    capsys.readouterr()
    assert run(*arguments, "--resume") == 1
    out, err = capsys.readouterr()
    assert [line[0] for line in out.splitlines()] == ["d"] and "b: rho=2" in err and "4/4" in err
    close(jd.load(tmp_path / "c-d.npz").cov(), 1 / 0.36, 1e-12)


def test_the_device_check_reports_agreement_a_wrong_number_and_a_crash(monkeypatch, capsys):
    def crash():
        if not jax.config.jax_enable_x64:
            raise RuntimeError("out of | memory")
        return jax.numpy.ones(1)

    def steps(_):
        yield Step("crash", crash)
        yield Step("wrong", lambda: jax.numpy.ones(1) + 1e-8 - 1)
        yield Step("right", lambda: jax.numpy.ones(1) / 3)
        crash()

    monkeypatch.setattr(device_check, "JOBS", {"between": steps})
    try:
        assert run("--check-device") == 1
    finally:
        jax.config.update("jax_enable_x64", True)
    rows = {x.split(" | ")[0]: x for x in capsys.readouterr().out.splitlines()}
    failed = {name: "FAILED" in rows[f"| {name}"] for name in ("crash", "wrong", "right", "between")}
    assert failed == {"crash": True, "wrong": True, "right": False, "between": True} and "3 failed." in rows
    with pytest.raises(SystemExit):
        run("--check-device", "--n", 5)
