"""The benchmarks go on past whatever fails or is absent, and the quick one keeps to its budget."""

import json
import os
import sys

import jax
import pytest
from helpers import ROOT

import jaxdisc as jd
from benchmarks import classic, measure, quick
from jaxdisc.cli import device_check


def printing(label, warm, summary=(1.0,), work=0):
    outcome = {"label": label, "first": 1, "warm": warm, "summary": summary, "work": work}
    return f"print({json.dumps(outcome)!r}, flush=True);"


def test_the_quick_benchmark_reports_a_crash_a_hang_a_wrong_number_and_what_it_left_out(monkeypatch):
    hang = "import time; time.sleep(60)"
    scripts = {
        ("good", "cpu"): printing("`expect`", 0.04),
        ("good", "gpu"): printing("`expect`", 0.001, work=10**9)
        + printing(quick._COPY, 0.001, None, 3 * 10**9),
        ("crash", "gpu"): printing("before the crash", 1) + "raise SystemExit('no driver')",
        ("wrong", "gpu"): printing("`expect`", 0.001, [1.1], 10**9),
        **{(f"hang {k}", "gpu"): hang for k in range(5)},
    }
    monkeypatch.setattr(quick, "_FEWEST_SECONDS", 0.1)
    monkeypatch.setattr(quick, "_default_device", lambda: ("gpu", "a card"))
    monkeypatch.setattr(quick, "planned", lambda _: [quick.Run(*key, 64) for key in scripts])
    monkeypatch.setattr(quick, "_command", lambda run: [sys.executable, "-S", "-c", scripts[run[:2]]])
    text = "\n".join(quick.lines(device_check.Report(), budget=4))
    for expected in (
        "| `expect` | gpu | 64 | 0e+00 | 1.00 s | 1.00 ms | 40 |",
        "| before the crash | gpu |",
        "| crash | gpu | 64 | FAILED: exit status 1: no driver",
        "| 1e-01 FAILED |",
        "| hang 0 | gpu | 64 | FAILED: stopped after 1 s",
        "| 1e+03 GB/s | a copy: 3e+03 | 0.333 | ≥ 0.5 (missed) |",
        "hang 4 on gpu in 64 bits.",
    ):
        assert expected in text, text


def test_an_accelerator_gets_both_precisions_after_the_truth_and_fills_its_memory():
    runs = quick.planned("gpu")
    assert {(x.kind, x.bits) for x in runs if x.job == "cloud"} == {
        (k, b) for k in ("cpu", "gpu") for b in (32, 64)
    }
    assert {x.job for x in runs} == set(quick.JOBS)
    assert next(x for x in runs if x.job == "cloud")[1:] == ("cpu", 64)
    assert "filling the memory" not in {x.job for x in quick.planned("cpu")}


@pytest.mark.slow
def test_the_chain_that_fills_the_memory_is_the_largest_that_the_limit_allows(monkeypatch):
    monkeypatch.setattr(jd.limits, "_chain_bytes", 2**23)
    try:
        job = quick.JOBS["filling the memory"]
        found = list(device_check.outcomes("filling", job, True, jax.devices()[0], 32))
    finally:
        jax.config.update("jax_enable_x64", True)
    assert [x.failure for x in found] == [""] * 3 and "78,125 states" in found[0].label


def test_an_absent_peer_or_history_leaves_a_blank_and_the_users_path_is_kept(monkeypatch):
    monkeypatch.setattr(measure, "find_spec", lambda _: None)
    monkeypatch.setattr(classic, "timed", lambda _: measure.Timing(1e-3, 0))
    assert next(classic.methods()) == measure.Row("`tauchen`, n 51", "1 ms")
    with measure.checkout("0" * 40) as folder:
        assert folder is None
    assert measure.with_our_path({"PYTHONPATH": "mine"})["PYTHONPATH"] == f"{ROOT}{os.pathsep}mine"
