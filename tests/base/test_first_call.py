"""What a call compiles, what it says while the user waits, and the cache on disk."""

import io
import itertools
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from cases import CASES
from helpers import MIXTURE, ONES, named_var, quiet
from var_population import random_var

import jaxdisc as jd
from jaxdisc.base import cache, progress
from jaxdisc.base.arrays import xp
from jaxdisc.methods.maxent import build

COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **about: "backend_compile" in event and COMPILED.append(about.get("fun_name", ""))
)


def compiled_by(call):
    COMPILED.clear()
    call()
    return " ".join(COMPILED)


def use(process, *size, **goal):
    with quiet():
        chain = jd.maxent(process, *size, **goal)
    assert abs(np.asarray(chain.stationary()).sum() - 1) < 1e-12
    return str(jd.accuracy(chain, process)), chain.cov(), chain.n_states > 2500 or chain.P


def test_vars_of_new_shapes_compile_nothing():
    use(jd.AR1(rho=0.9, sigma=1), 9)
    rng = np.random.default_rng(0)
    calls = [
        lambda: [use(random_var(2, 3 * n), n) for n in range(3, 13)],
        lambda: [use(random_var(size, 0)) for size in (2, 3)],
        lambda: use(random_var(4, 0), (4, 5, 3, 6)),
        lambda: use(named_var("cycle"), 7),
        lambda: use(named_var("cycle"), tol=1e-3),
        lambda: use(named_var("mixed_persistence"), max_states=200),
        lambda: use(jd.VAR.fit(rng.normal(size=(50, 2)), lags=2), 4, grid="even"),
        lambda: use(jd.AR(coefs=[0.5], shock=jd.GaussianMixture(**MIXTURE)), 13),
    ]
    assert [compiled_by(call) for call in calls] == [""] * len(calls)


@pytest.mark.parametrize("name", ["maxent CIR", "maxent volatility", "maxent switching", "maxent custom"])
@pytest.mark.slow
def test_another_family_compiles_its_density_once_for_all_sizes(name):
    process = CASES[name][0](ONES)
    for n in (5, 6, 11):
        names = compiled_by(lambda n=n: use(process, n))
        assert n == 5 or not names


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_a_long_compilation_is_announced_once_and_at_a_terminal_only(stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 1000)
    with progress.waiting("a short compilation"):
        jax.jit(lambda x: x + 1)(1.0)
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0)
    with progress.waiting("no compilation"):
        pass
    jax.jit(lambda x: x + 2)(1.0)
    assert not sys.stderr.getvalue()
    with progress.waiting("solving"), progress.waiting("a part of it"):
        jax.jit(lambda x: x + 3)(1.0)
        jax.jit(lambda x: x + 4)(1.0)
    line = "jaxdisc: solving (a first call also compiles)\n"
    assert sys.stderr.getvalue() == (line if stream is Terminal else "")


def test_a_small_script_needs_no_library_for_files_or_progress():
    script = """
import sys
sys.modules.update(dict.fromkeys(["charset_normalizer", "platformdirs", "filelock", "tqdm"]))
sys.stderr.isatty = lambda: True
import jaxdisc as jd, jaxdisc.cli.command
from jaxdisc.base.progress import progress_bar

jd.maxent(jd.AR1(rho=0.9, sigma=0.1), 9).stationary()
with progress_bar(1, "job", True) as report:
    report(1, "")
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "job: 1/1\n")


@pytest.mark.slow
def test_the_command_fills_its_cache_even_beside_entries_with_no_time_of_use(tmp_path):
    (tmp_path / "p.toml").write_text("rho = 0.9\nsigma = 0.1\nmethod = 'tauchen'\nspan = 'variance'")

    def run(home, *flags):
        arguments = [sys.executable, "-m", "jaxdisc", tmp_path / "p.toml", "--no-compare", *flags]
        result = subprocess.run(
            arguments, env=os.environ | {"XDG_CACHE_HOME": str(home)}, capture_output=True
        )
        assert (result.returncode, result.stderr) == (0, b"")
        return result.stdout

    expected = run(tmp_path / "off", "--no-cache")
    assert not (tmp_path / "off").exists() and run(tmp_path / "on") == expected
    (folder,) = (tmp_path / "on/jaxdisc").iterdir()
    entries = sorted(folder.iterdir())
    assert len(entries) > 2 and not folder.stat().st_mode & 0o077
    for path in [*folder.glob("*-atime"), next(folder.glob("*-cache"))]:
        path.unlink()
    assert run(tmp_path / "on") == expected and sorted(folder.iterdir()) == entries


@pytest.mark.parametrize(
    ("level", "plugin", "silenced"), [("1", None, True), ("0", None, False), ("1", "jax_plugins", False)]
)
def test_the_cache_silences_the_log_only_on_a_cpu_and_unless_asked(level, plugin, silenced, monkeypatch):
    monkeypatch.setenv("TF_CPP_MIN_LOG_LEVEL", level)
    monkeypatch.setattr(cache, "find_spec", lambda name: name == plugin)
    assert cache._log_is_noise() == (silenced or (bool(plugin) and jax.config.jax_platforms == "cpu"))


def test_a_cache_that_cannot_be_made_or_that_others_can_write_is_not_used(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / cache._machine()).mkdir()
    (tmp_path / cache._machine()).chmod(0o777)
    assert jd.enable_cache(tmp_path / "file") is None and jd.enable_cache(tmp_path) is None
    assert not jax.config.jax_compilation_cache_dir


def test_first_calls_from_several_threads_change_nothing():
    script = """
import warnings, jaxdisc as jd
from concurrent.futures import ThreadPoolExecutor

def call(k):
    process = jd.AR1(rho=0.2 * k, sigma=1)
    jd.compare(process, 3, methods=["maxent"])
    return float(jd.maxent(process, tol=1e-4).cov()) * (1 - (0.2 * k) ** 2)

filters = list(warnings.filters)
warnings.catch_warnings = warnings.simplefilter = None
with ThreadPoolExecutor(4) as pool:
    assert all(abs(x - 1) < 1e-4 for x in pool.map(call, range(4)))
assert warnings.filters == filters
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_an_interrupt_at_any_line_leaves_a_clean_state():
    process, warnings_before = jd.AR1(rho=0.9, sigma=0.1), np.geterr()
    jd.maxent(process, 5)
    for number in itertools.count():
        lines = itertools.count()

        def interrupt(frame, event, _, lines=lines, number=number):
            if not frame.f_code.co_filename.endswith(("arrays.py", "programs.py")) or "jaxdisc" not in str(
                frame
            ):
                return None
            if event == "line" and frame.f_code.co_name != "__getattribute__" and next(lines) == number:
                raise KeyboardInterrupt
            return interrupt

        sys.settrace(interrupt)
        try:
            jd.maxent(process, 5)
            break
        except KeyboardInterrupt:
            assert not xp.on_host and np.geterr() == warnings_before
        finally:
            sys.settrace(None)
    assert number > 50


def test_a_repeated_call_is_compiled_after_a_count_and_gives_the_same_chain(monkeypatch):
    monkeypatch.setattr(build.by_axis, "_compile_after", 3)
    request = build.Request(jd.AR1(rho=0.9, sigma=0.1), jd.fit_grid(jd.AR1(rho=0.9, sigma=0.1), 19))
    factors = [build.build(build.SolverOptions(2, True), request).chain.factors[0] for _ in range(5)]
    assert [isinstance(x, jax.Array) for x in factors] == [False, False, False, True, True]
    np.testing.assert_allclose(factors[-1], factors[0], rtol=0, atol=1e-14)


def test_a_sweep_reads_data_that_have_changed():
    scales = np.ones(2)

    def variance(rho):
        return jd.rouwenhorst(jd.AR1(rho=rho, sigma=jax.numpy.sum(scales)), 2).states[-1] ** 2

    np.testing.assert_allclose(jd.sweep(variance, np.array([0, 0.6])), [4, 6.25], rtol=1e-12)
    scales[:] = 2
    np.testing.assert_allclose(jd.sweep(variance, np.array([0, 0.6])), [16, 25], rtol=1e-12)
