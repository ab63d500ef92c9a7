"""Large chains: products, growth with the number of states, memory, and sharding."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxdisc as jd
from benchmarks.measure import (
    ROOT,
    Row,
    Timing,
    checkout,
    duration,
    faster,
    fresh_process,
    once,
    peer,
    timed,
)
from jaxdisc.cli.device_jobs import dense_var
from tests.cloud_scores import large_var

_PRELUDE = """
import jax, numpy as np, warnings
jax.config.update("jax_enable_x64", {x64})
jax.config.update("jax_num_cpu_devices", {devices})
warnings.simplefilter("ignore")
import jaxdisc as jd
"""
_MEMORY = """
from jaxdisc.cli.device_jobs import dense_var
chain = jd.maxent(dense_var({size}), 11)
jax.block_until_ready({work})
stats = jax.devices()[0].memory_stats()
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(stats["peak_bytes_in_use"] if stats else 1024 * int(peak.split()[1]))
"""
_BUILD = """
from benchmarks.measure import timed
process = jd.VAR(coefs={coefs}, cov=np.eye(6))
print(timed(lambda: jd.maxent(process, 11)).warm)
"""
# The release that building is compared with.
_RELEASE = "fa518b1"
_SHARDS = """
from jaxdisc.cli.device_jobs import dense_var
process, devices = dense_var(5), jax.devices("cpu")
with jax.default_device(devices[0]):
    grid = jd.fit_grid(process, 11)
    for count in (1, 2, 4, 8):
        chain = jd.maxent(process, grid=grid, mesh=jax.sharding.Mesh(np.array(devices[:count]), "states"))
        print(count, sum(factor.addressable_shards[0].data.nbytes for factor in chain.factors))
"""


def _vector(chain: jd.Chain) -> jax.Array:
    return jnp.asarray(np.random.default_rng(0).random(chain.n_states), chain.dtype)


def products() -> Iterator[Row]:
    """VARs with dense coefficients and complex roots, at 11 points per axis."""
    chain = jd.maxent(dense_var(4), 11)
    matrix, v = np.asarray(chain.P), _vector(chain)
    yield faster(
        "`expect`, 14,641 states",
        timed(partial(chain.expect, v)),
        "dense NumPy",
        timed(partial(np.dot, matrix, np.asarray(v))).warm,
        20,
    )
    del matrix

    times = {}
    for size in (6, 5):
        process = dense_var(size)
        build, chain = timed(partial(jd.maxent, process, 11)), jd.maxent(process, 11)
        times[size] = {"Build": build} | {
            f"`{name}`": timed(partial(getattr(chain, name), _vector(chain))) for name in ("expect", "push")
        }
    for name, large in times[6].items():
        small = times[5][name].warm
        yield Row(
            f"{name}, 1,771,561 states",
            str(large),
            f"161,051 states: {duration(small)}",
            large.warm / small,
            at_most=20,
        )
    search, build = timed(partial(jd.fit_grid, process, 11)), times[5]["Build"].warm
    yield Row(
        "Choosing the grid, 161,051 states",
        str(search),
        f"whole build: {duration(build)}",
        search.warm / build,
    )
    law, push = timed(partial(jax.jit(jd.Chain.stationary), chain)), times[5]["`push`"].warm
    yield Row(
        "`stationary`, 161,051 states", str(law), f"`push`: {duration(push)}", law.warm / push, at_most=300
    )

    work = [
        jax.jit(f).lower(chain).compile().memory_analysis().temp_size_in_bytes
        for f in (jd.Chain.stationary, lambda x: x.push(x.states[:, 0]))
    ]
    vectors = (work[0] - work[1]) / (chain.n_states * chain.dtype.itemsize)
    yield Row("Its working memory beyond a product's, in vectors", f"{vectors:.1f}", "", vectors, at_most=12)

    general, square = (
        jd.maxent(process, 11, grid="even"),
        np.random.default_rng(0).random((3000, 3000)).astype(chain.dtype),
    )
    peak = 2 * 3000**3 / timed(partial(np.dot, square, square)).warm / 1e9
    for name in ("expect", "push"):
        rate = 2 * general.n_states**2 / timed(partial(getattr(general, name), _vector(general))).warm / 1e9
        yield Row(
            f"`{name}`, general factors, 161,051 states",
            f"{rate:.1f} Gflop/s",
            f"NumPy matmul: {peak:.1f} Gflop/s",
            rate / peak,
            0.5,
        )


def using() -> Iterator[Row]:
    """What is done with a large chain, in units of one `push`. The first VAR is fitted to US data."""
    key = jax.random.key(0)
    for process, n in ((large_var("us4x1"), 25), (dense_var(6), 11)):
        chain = jd.maxent(process, n)
        payoff, constant = _vector(chain), jnp.full(chain.n_states, 0.99, chain.dtype)
        push, states = timed(partial(chain.push, payoff)).warm, f"{chain.n_states:,} states"
        # A copy of the chain has not kept its law.
        law = timed(lambda chain=chain: chain._replace().stationary())
        path = timed(partial(chain.simulate, key, 1000, start=0))
        yield Row(
            f"`stationary`, {states}", str(law), f"`push`: {duration(push)}", law.warm / push, at_most=35
        )
        yield Row(f"`simulate`, 1,000 steps, {states}", str(path), "`push`", path.warm / push, at_most=1)
        value, general = map(timed, [partial(chain.present_value, payoff, x) for x in (0.99, constant)])
        other = f"a discount for each state: {duration(general.warm)}"
        yield Row(
            f"`present_value` at 0.99, {states}", str(value), other, value.warm / general.warm, at_most=0.5
        )


def stored() -> Iterator[Row]:
    """The law of a dense matrix, by elimination on both sides."""
    quantecon = peer("quantecon")
    matrix = np.random.default_rng(0).dirichlet(np.ones(3000), 3000)
    ours, theirs = timed(lambda: jd.Chain.from_matrix(matrix).stationary()), None
    if quantecon:
        quantecon.gth_solve(np.full((2, 2), 0.5))
        theirs = once(lambda: quantecon.gth_solve(matrix))[0]
    yield faster("`stationary`, a stored matrix of 3,000 states", ours, "QuantEcon", theirs, 1)


def against_release() -> Iterator[Row]:
    """The same large build by the first release, which is taken from the checkout's history."""
    script = _PRELUDE.format(x64=jax.config.jax_enable_x64, devices=1) + _BUILD.format(
        coefs=dense_var(6).coefs.tolist()
    )
    with checkout(_RELEASE) as folder:
        before, now = (x and float(fresh_process(script, cwd=x)[1]) for x in (folder, ROOT))
    yield faster("Build, 1,771,561 states", Timing(now, 0), _RELEASE, before, 3)


def memory() -> Iterator[Row]:
    """Each is measured in a process of its own. Sharding uses virtual CPU devices."""
    prelude = partial(_PRELUDE.format, x64=jax.config.jax_enable_x64)
    products = "(chain.expect(chain.states[:, 0]), chain.push(chain.states[:, 0]))"
    for label, start, size, work, target in (
        ("build, `expect` and `push`, 1,771,561 states", prelude(devices=1), 6, products, 3),
        ("build, 19,487,171 states in float32", prelude(devices=1, x64=False), 7, "chain", 4),
    ):
        peak = int(fresh_process(start + _MEMORY.format(size=size, work=work))[1]) / 1e9
        yield Row(f"Peak memory: {label}", f"{peak:.2f} GB", "", peak, at_most=target)
    (_, whole), *shards = (
        list(map(int, line.split())) for line in fresh_process(prelude(devices=8) + _SHARDS)[1].splitlines()
    )
    for count, size in shards:
        yield Row(
            f"Factor bytes on each of {count} devices, 161,051 states",
            f"{size / 1e6:.2f} MB",
            f"one device: {whole / 1e6:.2f} MB",
            whole / size,
        )
