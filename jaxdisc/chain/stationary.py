"""The stationary law: by elimination for a small chain, and from products alone for a large one."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import krylov, thresholds
from jaxdisc.base.programs import is_eager, program
from jaxdisc.chain import gth, products
from jaxdisc.chain.layout import Layout


class Stationary(NamedTuple):
    """A stationary law, and how far to trust it."""

    law: Array
    unique: Array
    converged: Array
    residual: Array
    products: Array


def _all_reach(layout: Layout, block: int, factors: tuple[Array, ...], state: Array) -> Array:
    """Whether every state can reach `state`, which for a recurrent one means a single closed class."""

    def widen(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        reached = carry[0]
        wider = reached | (products.expect(layout, block, factors, reached.astype(factors[0].dtype)) > 0)
        return wider, (wider != reached).any() & ~wider.all()

    start = (jnp.arange(layout.n_states) == state, jnp.asarray(True))
    return lax.while_loop(lambda carry: carry[1], widen, start)[0].all()


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2, 3))
def iterate(
    layout: Layout, block: int, tol: float, limit: int, factors: tuple[Array, ...]
) -> tuple[Array, Array]:
    """The law and the products used. Adding `uniform * sum(x)` makes the singular system regular."""
    uniform = jnp.full(layout.n_states, 1 / layout.n_states, factors[0].dtype)

    def operator(x: Array) -> Array:
        return x - products.push(layout, block, factors, x) + uniform * x.sum()

    law, used = krylov.gmres(operator, uniform, uniform, tol, limit)
    law = jnp.maximum(law, 0)
    return law / law.sum(), used.astype(law.dtype)


@iterate.defjvp
def _iterate_jvp(
    layout: Layout, block: int, tol: float, limit: int, primals: tuple, tangents: tuple
) -> tuple:
    law, used = iterate(layout, block, tol, limit, *primals)
    _, drift = jax.jvp(lambda factors: products.push(layout, block, factors, law), primals, tangents)
    change = krylov.solve(
        lambda x: x - products.push(layout, block, *primals, x) + law * x.sum(), drift, tol, limit
    )
    return (law, used), (change, jnp.zeros_like(used))


def _work(layout: Layout, *_: Any) -> float:
    return layout.n_states**2 / 8


@program("finding the stationary law", static=1, work=_work)
def _padded(layout: Layout, factors: tuple[Array, ...]) -> Array:
    return gth.padded(products.dense(layout, factors))


@program("finding the stationary law", static=1, work=_work)
def _direct(layout: Layout, factors: tuple[Array, ...], law: Array | None) -> Stationary:
    law = gth.stationary(products.dense(layout, factors)) if law is None else law[: layout.n_states]
    unique = ~jnp.isnan(law[0]) | jnp.isnan(sum(factor.sum() for factor in factors))
    return Stationary(law, unique, jnp.asarray(True), jnp.zeros((), law.dtype), jnp.int32(0))


def solve(layout: Layout, block: int, tol: float, limit: int, factors: tuple[Array, ...]) -> Stationary:
    """The stationary law of the chain with these factors."""
    if layout.n_states > thresholds.DENSE:
        return _iterative(layout, block, tol, limit, factors)
    law = gth.eliminate(_padded(layout, factors), layout.n_states) if is_eager() else None
    return _direct(layout, factors, law)


@program("finding the stationary law", static=4, work=_work)
def _iterative(layout: Layout, block: int, tol: float, limit: int, factors: tuple[Array, ...]) -> Stationary:
    law, used = iterate(layout, block, tol, limit, factors)
    fixed_law, fixed = lax.stop_gradient((law, factors))
    residual = jnp.abs(products.push(layout, block, fixed, fixed_law) - fixed_law).sum()
    converged = used < limit
    unique = _all_reach(layout, block, fixed, jnp.argmax(law)) | ~converged | jnp.isnan(residual)
    return Stationary(law, unique, converged, residual, used.astype(jnp.int32))
