import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import chain_of, unpinned
from helpers import ONES, VOLATILITY, close, cpu_mesh, named_var, with_roots

import jaxdisc as jd
from jaxdisc.base.limits import block_elements
from jaxdisc.solver import algebra

pytestmark = pytest.mark.cpu
DATA = np.random.default_rng(0).normal(size=(100, 2))
BUILDS = {
    "dense": lambda **mesh: jd.maxent(jd.AR1(rho=0.9, sigma=1), 9, **mesh),
    "triangular": lambda **mesh: jd.maxent(
        jd.VAR(coefs=with_roots(3, [0.9, 0.3], [(0.6, 0.7)]), cov=np.eye(4)), 11, **mesh
    ),
    "realized volatility": lambda **mesh: jd.maxent(
        jd.StochasticVolatility(**VOLATILITY, realized=True), (9, 7), **mesh
    ),
}


@pytest.mark.parametrize("name", BUILDS)
@pytest.mark.slow
def test_a_sharded_chain_equals_the_single_one(name, tmp_path):
    mesh = jax.make_mesh((2, 2), ("a", "b"), devices=jax.devices("cpu")) if name == "dense" else cpu_mesh()
    single, spread = BUILDS[name](), BUILDS[name](mesh=mesh)
    v, key = np.random.default_rng(0).random((single.n_states, 2)), jax.random.key(0)
    largest = max(spread.factors, key=jnp.size)
    assert {shard.data.size for shard in largest.addressable_shards} == {largest.size // 4}
    close(spread.states, single.states, 1e-13)
    close(spread.matched, single.matched)
    close(spread.expect(v), single.expect(v), 1e-12)
    close(spread.push(v[:, 0]), single.push(v[:, 0]), 1e-12)
    close(spread.stationary(), single.stationary(), 1e-12)
    if name == "realized volatility":
        close(spread.simulate(key, 20), single.simulate(key, 20), 1e-13)
        spread.save(tmp_path / "chain.npz")
        close(jd.load(tmp_path / "chain.npz").P, single.P, 1e-12)


def test_gradients_pass_through_a_sharded_chain():
    def value(rho, mesh):
        return unpinned(
            jd.maxent(jd.AR(coefs=[rho, -0.2], shock=jd.Normal(std=0.3)), 5, grid="even", mesh=mesh)
        )

    gradient = jax.jit(jax.grad(value), static_argnums=1)
    close(gradient(0.5, cpu_mesh()), gradient(0.5, None), rtol=1e-10)


@pytest.mark.parametrize("way", ["blocks", "mesh"])
def test_a_sweep_survives_an_invalid_member(way):
    options = {"block": 300} if way == "blocks" else {"mesh": cpu_mesh()}
    rho = np.linspace(-0.9, 0.99, 2001)
    rho[7] = 1.5
    chains = jd.sweep(lambda rho: jd.maxent(jd.AR1(rho=rho, sigma=1), 9), rho, **options)
    P, x, valid = np.asarray(chains.P), np.asarray(chains.states), rho < 1
    assert np.isnan(P[7]).all() and not np.asarray(chains.matched)[7].any()
    z = x[:, None] - rho[:, None, None] * x[..., None]
    close((P * z).sum(2)[valid], 0, 1e-11)
    close((P * z**2).sum(2)[valid], 1, 1e-11)


@pytest.mark.slow
def test_two_processes_equal_one():
    """They talk over loopback, inside a network namespace that has nothing else."""
    enter = ["unshare", "--net", "--map-root-user", "sh", "-c"]
    if (
        not (shutil.which("unshare") and shutil.which("ip"))
        or subprocess.run([*enter, "ip link set lo up"], capture_output=True).returncode
    ):
        pytest.skip("no private network namespace can be made here")
    script = 'ip link set lo up && { "$0" "$1" 1 & other=$!; "$0" "$1" 0 && wait $other; }'
    worker = Path(__file__).with_name("distributed_worker.py")
    result = subprocess.run(
        [*enter, script, sys.executable, worker], capture_output=True, text=True, timeout=300
    )
    assert result.returncode == 0 and result.stdout.count("agrees") == 2, result.stderr


@pytest.mark.parametrize("name", ["maxent AR1", "maxent volatility", "maxent CIR", "tauchen", "rouwenhorst"])
def test_results_stay_on_the_device_of_their_input(name):
    device = jax.devices("cpu")[1]
    chain = chain_of(name, jax.device_put(ONES, device))
    results = [chain, chain.P, chain.stationary(), chain.cov(), chain.simulate(jax.random.key(0), 3)]
    results.append(jd.Chain.from_matrix(chain.P))
    assert {x.device for x in jax.tree.leaves(results)} == {device}


def test_what_is_worked_out_on_the_host_returns_to_the_device_of_its_input():
    device = jax.devices("cpu")[1]
    table, series, coefs = jax.device_put((DATA, DATA[:, 0], np.array([[0.5, 0.1], [0, 0.4]])), device)
    process = jd.VAR(coefs=coefs, cov=np.eye(2))
    results = {
        "cloud": jd.fit_grid(process, grid="cloud", max_states=256),
        "default grid": jd.fit_grid(process),
        "roots": jd.accuracy(jd.maxent(process, 5), process).roots,
        "counted": jd.Chain.fit(series, 3),
        "counted on states": jd.Chain.fit(DATA[:, 0], states=series[:3]),
        "fitted": (
            jd.VAR.fit(table),
            jd.AR1.fit(series),
            jd.AR.fit(series),
            jd.KernelProcess(data=series).past,
        ),
        "samples": (jd.GaussianMixture.from_sample(series), jd.Distribution.from_sample(series, 5)),
    }
    for name, result in results.items():
        assert {x.device for x in jax.tree.leaves(result)} == {device}, name


def test_block_sizes_follow_the_default_device(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with jax.default_device(None):
        assert block_elements() == 2**24
    for cpu in (jax.devices("cpu")[0], "cpu"):
        with jax.default_device(cpu):
            assert block_elements() == 2**17


def test_an_accelerators_way_gives_the_same_chain(monkeypatch):
    process = named_var("schmitt_grohe_uribe")
    usual = jd.maxent(process, 9)
    monkeypatch.setattr(jd.limits, "block_elements", 2**24)
    close(jd.maxent(process, 9).P, usual.P, 1e-13)
    # The sums that are compiled for other platforms, run here.
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *x, cpu, default: default(*x))
    x = np.random.default_rng(0).normal(size=(3, 7))
    close([algebra.sums(list(x)), algebra.maxima(list(x))], [x.sum(1), x.max(1)], 1e-15)
