"""Points between the nodes of a grid of wealth. Arrays have a row for each state and a column for each node."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.krylov import Operator
from jaxdisc.base.linalg import read


def locate(nodes: Array, x: Array, guess: Array | None = None) -> tuple[Array, Array]:
    """For each `x`, the interval among the rising nodes of its row, or of the only row, and how far along it is.

    The search is skipped if a `guess` at the intervals is off by at most one.
    """
    size = nodes.shape[-1]
    first = (size if nodes.ndim > 1 else 0) * lax.broadcasted_iota(jnp.int32, x.shape, 0)

    def search(index: Array, count: int) -> tuple[Array, Array]:
        while count > 1:
            index = jnp.where(read(nodes, index + count // 2) <= x, index + count // 2, index)
            count -= count // 2
        low = read(nodes, index)
        return index - first, (x - low) / (read(nodes, index + 1) - low)

    if guess is None or size < 4:
        return search(first, size - 1)
    index, along = search(first + jnp.clip(guess - 1, 0, size - 4), 3)
    missed = (((along < 0) & (index > 0)) | ((along > 1) & (index < size - 2))).any()
    return lax.cond(missed, lambda: search(first, size - 1), lambda: (index, along))


def lottery(nodes: Array, savings: Array) -> Operator:
    """Young's step: move the mass at each point to the two nodes around its savings, keeping their mean."""
    index, along = locate(nodes, savings)
    shares = jnp.clip(jnp.stack([1 - along, along], axis=-1), 0, 1)
    index += savings.shape[1] * lax.broadcasted_iota(jnp.int32, index.shape, 0)

    def move(mass: Array) -> Array:
        empty = jnp.zeros((mass.size, 2), mass.dtype)
        both = empty.at[index].add(shares * mass[..., None], mode="promise_in_bounds").reshape(shares.shape)
        return both[..., 0] + jnp.pad(both[:, :-1, 1], ((0, 0), (1, 0)))

    return move
