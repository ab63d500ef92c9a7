"""Products with a chain some of whose axes move to one of two neighbouring nodes. They read only those nodes."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base import thresholds
from jaxdisc.chain.kernel import row_kron
from jaxdisc.chain.layout import Layout, ravel, unravel
from jaxdisc.chain.tabulate import map_blocks


def pay(layout: Layout) -> bool:
    """Whether a chain has such axes, and is too large for matrix products to be as quick."""
    plain = not layout.mesh and not any(layout.given)
    return plain and bool(layout.lotteries) and layout.n_states > thresholds.DENSE


def expect(layout: Layout, block: int, factors: tuple[Array, ...], values: Array) -> Array:
    """`P @ values`."""
    shape, sparse = layout.shape, layout.lotteries
    others = [k for k in range(len(shape)) if k not in sparse]
    width, rows = math.prod(shape[k] for k in others), [x.reshape(-1, x.shape[-1]) for x in factors]
    table = values.reshape(*shape, -1).transpose(*sparse, *others, len(shape))
    table = table.reshape(layout.n_states // width, width, -1)
    lower = {k: jnp.minimum((rows[k] > 0).argmax(1), shape[k] - 2).astype(jnp.int32) for k in sparse}

    def of(state: Array) -> Array:
        at = [ravel(unravel(state, shape), x.shape[:-1]) for x in factors]
        corners, weights = jnp.zeros(1, jnp.int32), []
        for k in sparse:
            pair = lower[k][at[k]] + jnp.arange(2, dtype=jnp.int32)
            corners = (corners[:, None] * shape[k] + pair[None]).reshape(-1)
            weights.append(rows[k][at[k], pair])
        chances = row_kron([*weights, *(rows[k][at[k]] for k in others)])
        return (chances[:, None] * table[corners].reshape(len(chances), -1)).sum(0)

    count = max(block // (table[0].size << len(sparse)), 128)
    return map_blocks(of, jnp.arange(layout.n_states, dtype=jnp.int32), count).reshape(values.shape)


def push(layout: Layout, block: int, factors: tuple[Array, ...], mass: Array) -> Array:
    """`mass @ P`."""
    return jax.vjp(lambda values: expect(layout, block, factors, values), mass)[1](mass)[0]
