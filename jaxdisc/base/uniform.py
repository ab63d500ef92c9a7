"""Uniform draws from the Threefry-2x32 generator of Salmon, Moraes, Dror and Shaw (2011).

It is the generator behind `jax.random`, which on CPU runs its rounds as a loop over whole arrays. Written
out they fuse into one kernel, which matters because drawing is most of the cost of a simulation.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def threefry(seed: Array, high: Array, low: Array) -> tuple[Array, Array]:
    """Two random words for each counter `(high, low)`, from a seed of two words."""
    keys = (seed[0], seed[1], seed[0] ^ seed[1] ^ jnp.uint32(0x1BD11BDA))
    high, low = high + keys[0], low + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            high = high + low
            low = ((low << bits) | (low >> (32 - bits))) ^ high
        high, low = high + keys[group % 3], low + (keys[(group + 1) % 3] + group)
    return high, low


def uniform(seed: Array, stream: Array | int, count: int, dtype: Any) -> Array:
    """The first `count` draws on [0, 1) of a numbered stream, or of each of a vector of them."""
    stream = jnp.asarray(stream, jnp.uint32)
    shape = (*stream.shape, count)
    high, low = threefry(
        seed, jnp.broadcast_to(stream[..., None], shape), lax.broadcasted_iota(jnp.uint32, shape, stream.ndim)
    )
    if dtype == jnp.float32:
        return (high >> 8).astype(jnp.int32).astype(dtype) * 2.0**-24
    # Putting the bits together as an integer would need a float64 bitcast, which a TPU lacks.
    return high.astype(dtype) * 2.0**-32 + (low >> 12).astype(jnp.int32).astype(dtype) * 2.0**-52
