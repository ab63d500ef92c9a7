"""The automatic half-width of one axis, in closed form."""

import math

import jax.numpy as jnp
from jax import Array


def balanced_span(n: int | Array, ratio: Array, moments: int, calm: Array | float = 1.0, tails: Array | float = 1.0) -> Array:
    """The half-width of an even grid, in unconditional standard deviations.

    An even grid errs in two ways. Cutting off at `s` standard deviations loses `exp(-s^2 / 2)`, and a
    spacing of `d` shock deviations aliases `exp(-2 pi^2 / d^2)`. The span makes them equal, with a spacing
    of at most `sqrt(3)`, which is the widest on which a row can have a normal's kurtosis.

    For a persistent axis that is less than the papers' `sqrt(n - 1)`, which matches two moments at any
    persistence, and so that is the floor. Higher moments need the finer spacing and may go below it.

    Args:
        n: The number of points.
        ratio: The unconditional standard deviation over the shock's.
        moments: How many moments the rows must match.
        calm: The smallest shock standard deviation that matters, over the typical one.
        tails: How many times further than a normal's the tails reach.
    """
    finest = calm * (n - 1) * math.sqrt(3) / 2 / ratio
    balanced = jnp.minimum(jnp.sqrt(math.pi * (n - 1) * calm * tails / ratio), finest)
    floor = calm * jnp.sqrt(jnp.asarray(n - 1, balanced.dtype))
    if moments > 2:
        floor = jnp.where(finest > 3, jnp.minimum(floor, 0.97 * finest), floor)
        balanced = jnp.minimum(balanced, 0.97 * finest)
    return jnp.maximum(balanced, floor)
