"""The maximum-entropy solver, against the authors' port and against a plain Newton method."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxdisc as jd
from benchmarks.measure import (
    VARS,
    Row,
    duration,
    faster,
    fresh_process,
    named_var,
    once,
    port_arguments,
    timed,
)
from jaxdisc.base.limits import block_elements
from jaxdisc.base.linalg import by_precision
from jaxdisc.chain.tabulate import map_blocks
from jaxdisc.solver.match import match_powers


def _plain_newton(z: Array) -> Array:
    """The obvious way: `jax.hessian`, `linalg.solve` and backtracking, to the same accuracy."""
    features, prior = jnp.stack([z, z**2 - 1], axis=1), -(z**2) / 2
    tolerance = by_precision(z, 1e-12, 1e-5)

    def dual(multipliers: Array) -> Array:
        return jax.nn.logsumexp(prior + features @ multipliers)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, gradient, count = state
        move, start = -jnp.linalg.solve(jax.hessian(dual)(x), gradient), dual(x) + tolerance
        length = lax.while_loop(
            lambda t: dual(x + t * move) > start + 1e-4 * t * gradient @ move, lambda t: t / 2, 1.0
        )
        return x + length * move, jax.grad(dual)(x + length * move), count + 1

    first = (jnp.zeros(2), jax.grad(dual)(jnp.zeros(2)), 0)
    x = lax.while_loop(lambda state: (jnp.abs(state[1]).max() > tolerance) & (state[2] < 50), step, first)[0]
    return jax.nn.softmax(prior + features @ x)


def per_problem() -> Iterator[Row]:
    """Both solvers on the feasible rows of 15,385 AR(1) processes with 13 points."""
    rho = np.random.default_rng(0).uniform(0, 0.95, 15_385)[:, None, None]
    nodes = np.linspace(-1, 1, 13) * np.sqrt(12 / (1 - rho**2))
    z = jnp.asarray((nodes - rho * nodes.transpose(0, 2, 1)).reshape(-1, 13)[:200_000])

    def row(z: Array) -> Array:
        return match_powers(z, -(z**2) / 2, jnp.array([0.0, 1.0]), nearest=True).p

    ours, plain = (
        jax.jit(lambda z: map_blocks(row, z, block_elements() // 13)),
        jax.jit(jax.vmap(_plain_newton)),
    )
    mine, theirs = timed(lambda: ours(z)), timed(lambda: plain(z))
    assert jnp.abs(ours(z) - plain(z)).max() < by_precision(z, 1e-9, 1e-3)
    yield faster(
        "One dual problem of 200,000, n 13",
        mine._replace(warm=mine.warm / len(z)),
        "plain Newton",
        theirs.warm / len(z),
        8,
    )


def against_port() -> Iterator[Row]:
    """The whole warm call on the even grid, and a whole cold process."""
    import discretization as port

    mild = jd.VAR(coefs=[[0.9, 0.02, 0], [0.03, 0.88, 0.02], [0, 0.03, 0.86]], cov=np.eye(3))
    cases = [
        ("Gospodinov-Lkhagvasuren VAR, n 21", named_var("gospodinov_lkhagvasuren"), 21, 1000),
        ("Three-variable VAR with every row feasible, n 13", mild, 13, 3000),
        ("Three-variable US VAR, n 13", named_var("us_unemployment_inflation_rate"), 13, 3000),
    ]
    for label, process, n, target in cases:
        ours = timed(lambda process=process, n=n: jd.maxent(process, n, grid="even"))
        theirs = once(lambda process=process, n=n: port.discrete_var(*port_arguments(process), n))[0]
        yield faster(label, ours, "port", theirs, target)

    b, coefs, cov = (VARS["gospodinov_lkhagvasuren"][key] for key in ("intercept", "coefs", "cov"))
    scripts = (
        f"import jax; jax.config.update('jax_enable_x64', {jax.config.jax_enable_x64}); import jaxdisc as jd; "
        f"jd.maxent(jd.VAR(coefs={coefs}, cov={cov}), 21, grid='even').P.block_until_ready()",
        f"import discretization; discretization.discrete_var({b}, {coefs}, {cov}, 21)",
    )
    mine, other = np.median([[fresh_process(script)[0] for script in scripts] for _ in range(3)], axis=0)
    yield Row(
        "Cold process (import, compile, run), n 21",
        duration(mine),
        f"port: {duration(other)}",
        mine / other,
        at_most=2,
    )


def sweep() -> Iterator[Row]:
    """10,000 AR(1) processes at once."""
    import discretization as port

    def member(rho: Array) -> jd.Chain:
        return jd.maxent(jd.AR1(rho=rho, sigma=0.1), 9)

    rhos = jnp.linspace(0, 0.99, 10_000)
    ours = timed(lambda: jd.sweep(member, rhos))
    theirs = once(lambda: [port.discrete_ar(0, rho, 0.1, 9) for rho in np.linspace(0, 0.99, 100)])[0] / 100
    yield faster(
        "One AR(1) in a sweep of 10,000, n 9", ours._replace(warm=ours.warm / len(rhos)), "port", theirs, 3000
    )
