"""The ways that only an accelerator takes, run on the default device, and that device against the CPU."""

import mmap

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, named_var, single_precision

import jaxdisc as jd
from jaxdisc.chain import simulate
from jaxdisc.cli import device_check
from jaxdisc.solver import batch

pytestmark = pytest.mark.device
KEY = jax.random.key(3)
CHAINS = {
    "persistent": lambda: jd.rouwenhorst(jd.AR1(rho=0.998, sigma=1), 9),
    "factored": lambda: jd.maxent(named_var("schmitt_grohe_uribe"), 25),
    "periodic": lambda: jd.Chain.from_matrix(np.roll(np.eye(7), 1, 1)),
    "life cycle": lambda: jd.rouwenhorst(jd.LifeCycleAR1(ages=7, rho=0.9, sigma=0.1), 3),
}


@pytest.fixture
def blocks(monkeypatch):
    """Sets the size of a block, which tells an accelerator's ways from a CPU's. No program outlives the change."""

    def set_to(size):
        monkeypatch.setattr(jd.limits, "block_elements", size)
        monkeypatch.setattr(simulate, "paths", jd.base.programs.program(static=4)(lambda *x: paths(*x)))

    paths = simulate.paths.__wrapped__
    return set_to


@pytest.mark.parametrize(("name", "paths"), [*((name, None) for name in CHAINS), ("persistent", 3)])
def test_a_long_path_in_stretches_is_the_path_of_single_steps(name, paths, blocks):
    chain, found = CHAINS[name](), []
    for size in (2**17, 2**24):
        blocks(size)
        found.append(chain.simulate_indices(KEY, 50_001, paths=paths, start=0))
        assert (simulate._stretch_length(chain._layout, 50_001, paths or 1) is None) == (size == 2**17)
    np.testing.assert_array_equal(*found)


def test_a_million_steps_take_a_thousand_in_sequence_on_an_accelerator(blocks, monkeypatch):
    def counted(goes_on, step, state):
        while goes_on(state):
            state, passes[0] = step(state), passes[0] + 1
        return state

    blocks(2**24)
    chain, passes = jd.maxent(jd.AR1(rho=0.95, sigma=0.1), 21), [0]
    monkeypatch.setattr(simulate.loops, "while_loop", counted)
    seed = simulate.seed_from(KEY)
    simulate.paths.__wrapped__(chain._layout, 10**6, None, None, chain.factors, seed, jnp.int32(0), None)
    assert passes[0] * simulate._stretch_length(chain._layout, 10**6, 1) <= 1024


def test_a_draw_from_a_row_beyond_the_first_two_billion_entries():
    # The table is in bytes, and in pages that take no memory until they are touched. Its last rows have sure moves.
    count = 2**31 // 11 + 100
    table = np.frombuffer(mmap.mmap(-1, 11 * count), np.uint8).reshape(count, 11)
    table[-11:] = np.triu(np.ones((11, 11)))
    invert = jax.jit(jax.vmap(simulate._invert, (None, 0, None)))
    with single_precision():
        found = invert(table, np.arange(count - 11, count, dtype=np.int32), np.uint8(0))
    np.testing.assert_array_equal(found, np.arange(11))


def test_a_small_call_sends_a_small_block(blocks, monkeypatch):
    def recorded(function, static, shared, rows, size):
        sent.append(size)
        return in_blocks(function, static, shared, rows, size)

    blocks(2**24)
    sent, in_blocks = [], batch.in_blocks
    monkeypatch.setattr(batch, "in_blocks", recorded)
    jd.maxent(jd.AR1(rho=0.9, sigma=0.1), 9)
    assert sent == [256] and batch.block_rows(20_000, 32) == 16_384


@pytest.mark.slow
@pytest.mark.parametrize("name", device_check.JOBS)
def test_a_main_job_agrees_with_the_cpu(name):
    device, report = jax.devices()[0], device_check.Report()
    runs = [(jax.devices("cpu")[0], 64), *((device, x) for x in device_check.precisions(device.platform))]
    try:
        lines = [
            report.line(outcome, place.platform, bits)
            for place, bits in runs
            for outcome in device_check.outcomes(name, device_check.JOBS[name], False, place, bits)
        ]
    finally:
        jax.config.update("jax_enable_x64", True)
    assert report.truths and not report.failures, "\n".join(lines)


def test_products_in_float32_keep_their_digits():
    """At its default precision, a GPU's matrix product would be off by 1e-3."""
    process = jd.VAR(coefs=np.float32([[0.7, 0.2], [-0.1, 0.5]]), cov=np.eye(2, dtype=np.float32))
    chain = jd.tauchen(process, 48)
    P, v = np.asarray(chain.P, float), np.random.default_rng(0).normal(size=(48**2, 64)).astype(np.float32)
    close(jax.jit(jd.Chain.expect)(chain, v), P @ v, 3e-6)
    close(jax.jit(jd.Chain.push)(chain, v[:, 0]), v[:, 0] @ P, 3e-6)
