"""JAX's meshes, keys and debugging modes."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import ar1, unpinned, var
from helpers import ONES, close, cpu_mesh
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxdisc as jd

RHOS = np.linspace(0.1, 0.8, 8)


@pytest.fixture
def explicit():
    return jax.make_mesh((4,), ("a",), axis_types=(AxisType.Explicit,), devices=jax.devices("cpu"))


@pytest.mark.cpu
@pytest.mark.slow
def test_an_explicit_mesh_that_is_set(explicit):
    single = jd.maxent(ar1(ONES), 9)
    with jax.set_mesh(explicit):
        chain = jd.maxent(ar1(ONES), 9, mesh=explicit)
        assert chain.factors[0].addressable_shards[0].data.shape == (3, 9)
        results = [chain.P, chain.expect(chain.states), chain.stationary(), jd.to_levels(chain).mean()]
        path, error = chain.simulate(jax.random.key(0), 5), jd.accuracy(chain, ar1(ONES)).error
    for found, expected in zip(
        results, [single.P, single.expect(single.states), single.stationary(), 1], strict=True
    ):
        close(found, expected, 1e-13)
    close(path, single.simulate(jax.random.key(0), 5), 1e-13)
    assert error < 1e-12


def variance(rho):
    return jd.rouwenhorst(jd.AR1(rho=rho, sigma=1), 5).cov()


@pytest.mark.cpu
def test_a_sweep_of_a_sharded_batch_a_dictionary_of_series_and_nothing(explicit):
    sharded = jax.device_put(RHOS, NamedSharding(explicit, PartitionSpec("a")))
    close(jd.sweep(variance, sharded, mesh=explicit), 1 / (1 - RHOS**2), 1e-13)
    with jax.set_mesh(explicit):
        close(jd.sweep(variance, sharded, mesh=explicit), 1 / (1 - RHOS**2), 1e-13)
    assert jax.vmap(lambda rho: jd.maxent(jd.AR1(rho=rho, sigma=1), 5))(jnp.zeros(0)).P.shape == (0, 5, 5)
    series = pytest.importorskip("pandas").Series(RHOS)
    close(jd.sweep(lambda p: p["a"] * p["b"], {"a": series, "b": list(RHOS)}), RHOS**2, 1e-15)


@pytest.mark.parametrize("method", [jd.maxent, jd.rouwenhorst])
@pytest.mark.cpu
@pytest.mark.slow
def test_inside_the_users_shard_map(method):
    def local(rhos):
        return jax.vmap(jax.value_and_grad(lambda rho: method(jd.AR1(rho=rho, sigma=1), 5).cov()))(rhos)

    mesh, spec = cpu_mesh("a"), PartitionSpec("a")
    found = jax.jit(jax.shard_map(local, mesh=mesh, in_specs=spec, out_specs=spec))(RHOS)
    close(found, [1 / (1 - RHOS**2), 2 * RHOS / (1 - RHOS**2) ** 2], 1e-10)


def test_every_kind_of_key_and_start():
    chain = jd.Chain.from_matrix(np.full((200, 200), 1 / 200))
    with jax.default_prng_impl("rbg"):
        assert len(set(chain.simulate_indices(jax.random.PRNGKey(0), 50, start=np.int8(5)).tolist())) > 30
    with jax.debug_key_reuse(True):
        assert jax.jit(lambda key: chain.simulate(key, 3))(jax.random.key(1)).shape == (3,)
        assert chain.simulate(jax.random.key(2), 3, start=np.uint8(5))[0] == 5


def test_the_debugging_modes_accept_valid_input():
    process = ar1(ONES)
    with jax.debug_nans(True):
        assert "error" in str(jd.accuracy(jd.tauchen(process, 5), process))
        assert jd.accuracy(jd.maxent(process, 9), process).error < 1e-12
        assert jd.calibrate(lambda x: (x - 3) ** 2, 0.0).converged
    with jax.disable_jit():
        close(
            jd.calibrate(lambda x: (x - 3) ** 2, 0.0, optimizer=pytest.importorskip("optax").sgd(0.5)).params,
            3,
        )


def test_reports_need_no_cpu_backend(monkeypatch):
    report = jd.accuracy(jd.tauchen(ar1(ONES), 5), ar1(ONES))
    monkeypatch.setattr(jax, "local_devices", None)
    monkeypatch.setattr(jax, "devices", None)
    assert "root" in str(report)
    close(report.roots[0], [0.8], 1e-14)


@pytest.mark.slow
def test_float64_lowers_for_a_tpu_without_what_it_lacks():
    def everything(t):
        three = jd.VAR(coefs=jnp.diag(t) / 2 + 0.1, cov=jnp.eye(3))
        chain, large = jd.maxent(var(t), 5, grid="even"), jd.maxent(three, 23)
        price = jd.models.LucasTree(beta=0.3, gamma=1.1).price_dividend(chain)
        return (
            unpinned(chain)
            + price.sum()
            + chain.simulate(jax.random.key(0), 3).sum()
            + large.factors[2].sum()
        )

    text = jax.export.export(jax.jit(everything), platforms=["tpu"])(ONES).mlir_module()
    assert "f64" in text and not re.search(r"(bitcast_convert|LuDecomposition).*f64", text)
