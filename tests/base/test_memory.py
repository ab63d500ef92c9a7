"""Limits that follow the memory, failed allocations, progress in a log, and pickles."""

import copy
import io
import os
import pickle
import re
import subprocess
import sys
import warnings
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, cpu_mesh

import jaxdisc as jd
from jaxdisc.base import limits, progress
from jaxdisc.base.limits import GIB
from jaxdisc.chain import products
from jaxdisc.cli import command
from jaxdisc.methods.assemble import frame_for
from jaxdisc.methods.maxent import api

AR1 = jd.AR1(rho=0.9, sigma=0.1)
MANY = """
[[process]]
name = "huge"
coefs = [[0.5, 0.2], [-0.3, 0.5]]
cov = [[1, 0], [0, 1]]
n = 900

[[process]]
name = "small"
rho = 0.5
sigma = 0.1
"""


def var(size):
    coefs = np.random.default_rng(0).normal(size=(size, size))
    return jd.VAR(coefs=0.9 * coefs / abs(np.linalg.eigvals(coefs)).max(), cov=np.eye(size))


@pytest.fixture(autouse=True)
def default_limits():
    jd.limits.chain_bytes = jd.limits.dense_bytes = None
    yield
    jd.limits.chain_bytes = jd.limits.dense_bytes = None


@pytest.fixture
def machine(monkeypatch):
    """A machine of 4 GiB with no accelerator, of which the process holds `used`."""
    state = SimpleNamespace(used=0)
    monkeypatch.setattr(limits, "platform", lambda: "cpu")
    monkeypatch.setattr(limits, "_machine", lambda: 4 * GIB)
    monkeypatch.setattr(limits, "_ulimit", lambda _: np.inf)
    monkeypatch.setattr(limits, "_in_use", lambda *_: state.used)
    return state


def test_the_defaults_leave_room_for_the_peak_and_ignore_what_is_in_use(machine):
    default = jd.limits.chain_bytes
    assert (
        GIB < default < 2 * GIB and jd.limits.dense_bytes == default // 2 and str(default) in repr(jd.limits)
    )
    frame_for(AR1, (10_000,))
    machine.used = 3 * GIB
    assert jd.limits.chain_bytes == default
    with pytest.raises(ValueError, match=r"this process has left.*n=\d+ would fit"):
        frame_for(AR1, (10_000,))
    jd.limits.chain_bytes = 100 * GIB
    frame_for(AR1, (100_000,))


@pytest.mark.cpu
def test_virtual_devices_share_the_machine(machine):
    with pytest.raises(ValueError, match="has left"):
        frame_for(AR1, (20_000,), cpu_mesh())


@pytest.mark.parametrize(
    ("line", "folder", "name", "unlimited"),
    [("0::/a/b", "", "memory.max", "max"), ("4:cpu,memory:/a/b", "memory", "memory.limit_in_bytes", 2**63)],
)
def test_the_limit_of_a_control_group_above_counts(line, folder, name, unlimited, tmp_path, monkeypatch):
    (tmp_path / folder / "a/b").mkdir(parents=True)
    (tmp_path / folder / "a/b" / name).write_text(f"{unlimited}\n")
    (tmp_path / folder / "a" / name).write_text(f"{GIB}\n")
    (tmp_path / "groups").write_text(f"1:pids:/\n{line}\n")
    monkeypatch.setattr(limits, "_GROUPS", tmp_path / "groups")
    monkeypatch.setattr(limits, "_GROUP_ROOT", tmp_path)
    assert limits._machine.__wrapped__() == GIB


@pytest.mark.cpu
def test_a_system_that_says_nothing_gets_the_fallback(tmp_path, monkeypatch):
    monkeypatch.delattr(limits.os, "sysconf", raising=False)
    monkeypatch.setattr(limits, "_GROUPS", tmp_path / "absent")
    monkeypatch.setattr(limits, "_STATUS", tmp_path / "absent")
    assert limits._machine.__wrapped__() == 16 * GIB and limits.unused() > 0


@pytest.mark.parametrize(
    ("stats", "expected"), [({"bytes_limit": 12 * GIB, "bytes_in_use": GIB}, (12, 11)), (None, (16, 16))]
)
def test_an_accelerator_is_asked_for_its_memory(stats, expected, monkeypatch):
    monkeypatch.setattr(limits, "platform", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda **_: [SimpleNamespace(memory_stats=lambda: stats)])
    assert (limits.capacity() / GIB, limits.unused() / GIB) == expected


@pytest.mark.parametrize("method", [jd.maxent, jd.tauchen])
@pytest.mark.parametrize(
    ("process", "n"), [(AR1, 10**6), (var(8), 9), (jd.AR(coefs=[0.5, 0.2], shock=jd.Normal(std=1)), 900)]
)
def test_a_refusal_names_an_n_that_fits(method, process, n, machine):
    with pytest.raises(ValueError, match="would fit") as caught:
        method(process, n)
    fitting = int(re.search(r"n=(\d+) would fit", str(caught.value))[1])
    frame_for(process, (fitting,) * len(process.axes))
    with pytest.raises(ValueError, match="would fit"):
        method(process, 2 * fitting)


def test_clouds_dense_chains_and_hopeless_vars_are_refused_at_once(machine):
    with pytest.raises(ValueError, match=r"max_states=\d+ would fit"):
        jd.maxent(var(5), grid="cloud", max_states=10**8)
    # This cloud holds under 1 GiB, but its build would take more than the machine has.
    with pytest.raises(ValueError, match=r"max_states=\d+ would fit"):
        jd.maxent(var(5), grid="cloud", max_states=370_000)
    with pytest.raises(ValueError, match="states in all would fit"):
        jd.terry_knotek(var(2), 900)
    with pytest.raises(ValueError, match="more than any chain can have.*at most 16 variables"):
        jd.maxent(var(28))


def test_a_sweep_whose_results_cannot_be_held_is_refused_before_it_runs(machine):
    def matrix(rho):
        return jd.tauchen(jd.AR1(rho=rho, sigma=0.1), 101).P

    with pytest.raises(ValueError, match="100,000 members take 7.6 GiB.*at most 23,68. members"):
        jd.sweep(matrix, np.linspace(0, 0.9, 100_000))


def test_a_sweeps_blocks_are_sized_by_its_largest_array_and_not_its_result(monkeypatch):
    def variance(rho):
        return jd.tauchen(jd.AR1(rho=rho, sigma=0.1), 101).cov()

    monkeypatch.setattr(jd.limits, "block_elements", 2**24)
    program = jax.jit(lambda rhos: jd.sweep(variance, rhos)).lower(np.zeros(100_000)).compile()
    # The matrices of all members would take 8 GB.
    assert program.memory_analysis().temp_size_in_bytes < 0.7 * GIB


def test_a_failed_allocation_is_a_memory_error_and_other_errors_pass(monkeypatch):
    def fail(*_):
        raise jax.errors.JaxRuntimeError(message)

    chain, message = jd.tauchen(var(2), 3), "RESOURCE_EXHAUSTED: Out of memory allocating 8 bytes."
    monkeypatch.setattr(api, "build", fail)
    monkeypatch.setattr(products, "dense", fail)
    with pytest.raises(MemoryError, match="n=70 would fit"):
        jd.maxent(AR1, 100)
    with pytest.raises(MemoryError, match="lower max_states"):
        jd.fit_grid(AR1)
    with pytest.raises(MemoryError, match="chain.expect"):
        _ = chain.P
    message = "INTERNAL: something else"
    with pytest.raises(jax.errors.JaxRuntimeError):
        jd.maxent(AR1, 100)


def test_the_command_goes_on_after_a_process_that_is_too_large(tmp_path, capsys, machine, monkeypatch):
    monkeypatch.setattr(command, "_configure", lambda _: None)
    (tmp_path / "many.toml").write_text(MANY)
    assert command.main([str(tmp_path / "many.toml")]) == 1
    out, err = capsys.readouterr()
    assert "small: Chain" in out and re.search("error: huge: .*would fit.*--max-gib", err) and "\r" not in err


UNDER_A_CAP = """
import resource, sys, jax, jaxdisc as jd
from jax._src import xla_bridge
from jaxdisc.base import limits
from jaxdisc.cli.command import main

assert not xla_bridge.backends_are_initialized()
jax.devices()
cap = limits._in_use("VmSize") + 3 * 2**30
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
assert jd.limits.chain_bytes < cap / 2
sys.exit(main([sys.argv[1], "--no-cache", "--max-gib", "100"]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces a cap on addresses.")
@pytest.mark.slow
def test_an_allocation_that_really_fails_neither_hangs_nor_stops_the_command(tmp_path):
    (tmp_path / "many.toml").write_text(MANY)
    arguments = [sys.executable, "-c", UNDER_A_CAP, tmp_path / "many.toml"]
    result = subprocess.run(
        arguments, capture_output=True, text=True, timeout=120, env=os.environ | {"JAX_PLATFORMS": "cpu"}
    )
    assert re.search(r"error: huge: There is not enough memory. n=\d+ would fit", result.stderr), (
        result.stderr
    )
    assert result.returncode == 1 and "small: Chain" in result.stdout and "Traceback" not in result.stderr


@pytest.mark.parametrize("show", [None, True, False])
def test_a_log_gets_a_few_whole_lines(show, monkeypatch):
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    with progress.progress_bar(600, "job", show) as report:
        for clock.now in range(1, 601):
            report(clock.now, "")
    text = sys.stderr.getvalue()
    assert not text if show is False else re.fullmatch(r"(job: \d+/600\n){10,20}", text)


def test_a_terminal_gets_a_bar(monkeypatch):
    pytest.importorskip("tqdm")
    monkeypatch.setattr(sys, "stderr", type("Terminal", (io.StringIO,), {"isatty": lambda _: True})())
    with progress.progress_bar(2, "job", True) as report:
        report(2, "")
    assert "\rjob" in sys.stderr.getvalue()


@pytest.mark.cpu
def test_a_chain_on_a_mesh_is_unpickled_on_one_device():
    process = jd.VAR(coefs=[[0.5, 0.1], [0, 0.4]], cov=np.eye(2))
    chain = jd.maxent(process, 5, mesh=cpu_mesh())
    back = pickle.loads(pickle.dumps(chain))
    assert all(len(x.devices()) == 1 for x in jax.tree.leaves(back))
    assert len(copy.copy(chain).factors[0].devices()) == 4
    for name in ("P", "states", "matched"):
        close(getattr(back, name), getattr(chain, name), 1e-15)
    stack = pickle.loads(pickle.dumps(jax.tree.map(lambda x: jnp.stack([x, x]), chain)))
    close(stack.P[1], back.P, 1e-15)


@pytest.mark.parametrize(
    "make", [lambda: jd.maxent(AR1, 5), lambda: jax.device_put(AR1), lambda: jd.fit_grid(AR1, 5)]
)
def test_unpickling_float64_without_x64_warns(make):
    saved = pickle.dumps(make())
    jax.config.update("jax_enable_x64", False)
    try:
        with pytest.warns(UserWarning, match="rounded to float32"):
            rounded = pickle.loads(saved)
        with warnings.catch_warnings(action="error"):
            assert jax.tree.leaves(pickle.loads(pickle.dumps(rounded)))[0].dtype == np.float32
    finally:
        jax.config.update("jax_enable_x64", True)
