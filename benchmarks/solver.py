"""The maximum-entropy solver, against the authors' port and against a plain Newton method."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxdisc as jd
from benchmarks.measure import (
    Row,
    faster,
    named_var,
    once,
    peer,
    port_arguments,
    timed,
)
from jaxdisc.base.linalg import by_precision, dot
from jaxdisc.cli.device_jobs import Step

OUR_DUALS = "the duals of 50,625 states, by the whole call"
PLAIN_DUALS = "those duals by a plain `vmap` Newton"


def _plain_newton(z: Array) -> Array:
    """The obvious way: `jax.hessian`, `linalg.solve` and backtracking, to the same accuracy."""
    features, prior = jnp.stack([z, z**2 - 1], axis=1), -(z**2) / 2
    tolerance = by_precision(z, 1e-12, 1e-5)

    def dual(multipliers: Array) -> Array:
        return jax.nn.logsumexp(prior + dot(features, multipliers))

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, gradient, count = state
        move, start = -jnp.linalg.solve(jax.hessian(dual)(x), gradient), dual(x) + tolerance
        length = lax.while_loop(
            lambda t: dual(x + t * move) > start + 1e-4 * t * dot(gradient, move), lambda t: t / 2, 1.0
        )
        return x + length * move, jax.grad(dual)(x + length * move), count + 1

    first = (jnp.zeros(2), jax.grad(dual)(jnp.zeros(2)), 0)
    x = lax.while_loop(lambda state: (jnp.abs(state[1]).max() > tolerance) & (state[2] < 50), step, first)[0]
    return jax.nn.softmax(prior + dot(features, x))


def duals() -> Iterator[Step]:
    """The whole call on a four-variable VAR, and the plain method on the feasible rows of the same grid."""
    coefs = 0.8 * np.eye(4) + 0.06 * np.random.default_rng(4).normal(size=(4, 4))
    process = jd.VAR(coefs=coefs, cov=0.3 + 0.7 * np.eye(4))
    build = partial(jd.maxent, process, 15, grid="even")
    yield Step(OUR_DUALS, build, lambda chain: chain.factors[0].reshape(-1, 15)[::500], 4 * 15**4)
    chain = build()

    # In whitened units the grid is a cube, whose edges give the axes.
    whiten, states = np.linalg.inv(np.linalg.cholesky(process.cov)), np.asarray(chain.states, float)
    edges = (states[14 * 15 ** np.arange(3, -1, -1)] - states[0]) @ whiten.T
    length = np.linalg.norm(edges[0])
    means = (states @ coefs.T @ whiten.T @ edges.T / length).T.reshape(-1)
    z = np.linspace(-length / 2, length / 2, 15) - means[:, None]
    feasible = -z[:, 0] * z[:, -1] > 1.01
    z, plain = jnp.asarray(z[feasible], chain.dtype), jax.jit(jax.vmap(_plain_newton))
    rows = np.concatenate([np.reshape(factor, (-1, 15)) for factor in chain.factors])[feasible]

    def checked(found: Array) -> Array:
        assert np.abs(rows - found).max() < by_precision(z, 1e-9, 1e-3), "the two methods disagree"
        return found[0]

    yield Step(PLAIN_DUALS, partial(plain, z), checked, len(z))


def per_problem() -> Iterator[Row]:
    """The time of one dual by each method."""
    ours, plain = duals()
    timing, theirs = timed(ours.call), timed(plain.call).warm / plain.work
    plain.summary(plain.call())
    label = f"One of {ours.work:,} duals: four variables, n 15"
    yield faster(label, timing._replace(warm=timing.warm / ours.work), "plain Newton", theirs, 15)


def against_port() -> Iterator[Row]:
    """The whole warm call on the even grid, and on the automatic one."""
    port = peer("discretization")
    mild = jd.VAR(coefs=[[0.9, 0.02, 0], [0.03, 0.88, 0.02], [0, 0.03, 0.86]], cov=np.eye(3))
    cases = [
        ("Gospodinov-Lkhagvasuren VAR, n 21", named_var("gospodinov_lkhagvasuren"), 21, 2000),
        ("Three-variable VAR with every row feasible, n 13", mild, 13, 6000),
        ("Three-variable US VAR, n 13", named_var("us_unemployment_inflation_rate"), 13, 3000),
    ]
    for label, process, n, target in cases:
        ours = timed(lambda process=process, n=n: jd.maxent(process, n, grid="even"))
        theirs = port and once(lambda process=process, n=n: port.discrete_var(*port_arguments(process), n))[0]
        yield faster(label, ours, "port", theirs, target)
    hard = named_var("cycle")
    theirs = port and once(lambda: port.discrete_var(*port_arguments(hard), 9))[0]
    label = "A cyclical two-variable VAR with no exact grid, on the automatic grid, n 9"
    yield faster(label, timed(lambda: jd.maxent(hard, 9)), "port, the same VAR", theirs, None)
    for label, process in (("AR(1)", jd.AR1(rho=0.9, sigma=0.1)), ("Two-variable VAR", cases[0][1])):
        yield Row(
            f"{label} on the automatic grid, n 9", str(timed(lambda process=process: jd.maxent(process, 9)))
        )


def sweep() -> Iterator[Row]:
    """10,000 AR(1) processes at once."""
    port = peer("discretization")

    def member(rho: Array) -> jd.Chain:
        return jd.maxent(jd.AR1(rho=rho, sigma=0.1), 9)

    rhos = jnp.linspace(0, 0.99, 10_000)
    ours = timed(lambda: jd.sweep(member, rhos))
    theirs = (
        port
        and once(lambda: [port.discrete_ar(0, rho, 0.1, 9) for rho in np.linspace(0, 0.99, 100)])[0] / 100
    )
    yield faster(
        "One AR(1) in a sweep of 10,000, n 9", ours._replace(warm=ours.warm / len(rhos)), "port", theirs, 3000
    )
