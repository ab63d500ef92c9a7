"""What a mean and a variance can be on given nodes, in closed form.

Nodes `z` are sorted and in shock units, so the targets are a mean of zero and a variance of one. With
`a <= 0 < b` the nodes around the mean, the variance can be anything between `-a b` and
`-lowest * highest`, and at either bound the row has just those two points.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdisc.base.linalg import epsilon
from jaxdisc.solver.algebra import maxima

# How far inside the boundary a row that falls back stays.
SLIVER = 1e-10


class Bracket(NamedTuple):
    """The ends of a row's support, and its nodes on either side of the mean."""

    lowest: Array
    below: Array
    above: Array
    highest: Array

    def level(self) -> Array:
        """How many of the mean and the variance a positive row can match."""
        slack = 16 * epsilon(self.lowest)
        mean = (self.lowest < 0) & (self.highest > 0)
        variance = (-self.below * self.above < 1 - slack) & (-self.lowest * self.highest > 1 + slack)
        return jnp.where(mean, jnp.where(variance, 2, 1), 0).astype(jnp.int32)


def bracket(z: Array, support: Array) -> Bracket:
    """Bracket the mean. A mean beyond the support gets the nearest end for both neighbours."""
    sides = ((support, -z), (support & (z <= 0), z), (support & (z > 0), -z), (support, z))
    lowest, below, above, highest = maxima([jnp.where(mask, x, -jnp.inf) for mask, x in sides])
    return Bracket(-lowest, jnp.maximum(below, -lowest), jnp.minimum(-above, highest), highest)


def nearest_row(z: Array, support: Array, ends: Bracket) -> Array:
    """The row with the nearest attainable mean and, given that, the nearest attainable variance.

    A sliver of mass is spread over the whole support, which keeps the chain irreducible.
    """
    inside = (ends.lowest < 0) & (ends.highest > 0)
    too_narrow = inside & (-ends.lowest * ends.highest - 1 < 1 + ends.below * ends.above)
    # Nodes are picked by index: XLA may round `z` differently where it computes it a second time.
    index = jnp.arange(len(z), dtype=z.dtype)
    sides = ((support, -index), (support & (z <= 0), index), (support, index))
    first, below, last = maxima([jnp.where(mask, x, -jnp.inf) for mask, x in sides])
    above = jnp.where(support & (index > below), index, last).min()
    left = index == jnp.where(too_narrow, -first, jnp.maximum(below, -first))
    right = index == jnp.where(too_narrow, last, above)
    sliver = jnp.where(support, jnp.asarray(SLIVER / len(z), z.dtype), 0)
    spent, moved, low, high = (
        x.sum() for x in (sliver, sliver * z, jnp.where(left, z, 0), jnp.where(right, z, 0))
    )
    upper = jnp.clip((-moved / (1 - spent) - low) / jnp.where(high > low, high - low, 1), 0, 1)
    return jnp.where(left, (1 - spent) * (1 - upper), 0) + jnp.where(right, (1 - spent) * upper, 0) + sliver
