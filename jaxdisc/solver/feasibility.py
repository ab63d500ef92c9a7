"""What a mean and a variance can be on given nodes, in closed form.

Nodes `z` are sorted and in shock units, so the targets are a mean of zero and a variance of one. With
`a <= 0 < b` the nodes around the mean, the variance can be anything between `-a b` and
`-lowest * highest`, and at either bound the row has just those two points.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.linalg import epsilon, read
from jaxdisc.solver.algebra import maxima, sums

# How far inside the boundary a row that falls back stays.
SLIVER = 1e-10


class Bracket(NamedTuple):
    """The ends of a row's support and its nodes on either side of the mean, as indices and as values."""

    indices: tuple[Array, ...]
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

    def middle(self) -> Array:
        """The index of the node nearest to the mean, among those that have two neighbours."""
        first, below, above, last = self.indices
        return lax.clamp(first + 1, lax.select(self.above < -self.below, above, below), last - 1)


def bracket(z: Array, support: Array) -> Bracket:
    """Bracket the mean. A mean beyond the support gets the nearest end for both neighbours."""
    index = jnp.arange(len(z), dtype=jnp.int32)
    sides = ((support, -index), (support & (z <= 0), index), (support & (z > 0), -index), (support, index))
    first, below, above, last = maxima([jnp.where(mask, x, -len(z)) for mask, x in sides], -len(z))
    indices = (-first, lax.max(below, -first), lax.min(-above, last), last)
    return Bracket(indices, *read(z, jnp.stack(indices)))


def nearest_row(z: Array, support: Array, ends: Bracket, size: Array) -> Array:
    """The row with the nearest attainable mean and, given that, the nearest attainable variance.

    A sliver of mass is spread over the support among the `size` nodes, which keeps the chain irreducible.
    """
    inside = (ends.lowest < 0) & (ends.highest > 0)
    too_narrow = inside & (-ends.lowest * ends.highest - 1 < 1 + ends.below * ends.above)
    first, below, above, last = ends.indices
    left, low = jnp.where(too_narrow, first, below), jnp.where(too_narrow, ends.lowest, ends.below)
    right, high = jnp.where(too_narrow, last, above), jnp.where(too_narrow, ends.highest, ends.above)
    sliver = jnp.where(support, SLIVER / size.astype(z.dtype), 0)
    spent, moved = sums([sliver, sliver * z])
    upper = jnp.clip((-moved - (1 - spent) * low) / jnp.where(right > left, high - low, 1), 0, 1 - spent)
    index = jnp.arange(len(z), dtype=jnp.int32)
    return jnp.where(index == left, 1 - spent - upper, 0) + jnp.where(index == right, upper, 0) + sliver
