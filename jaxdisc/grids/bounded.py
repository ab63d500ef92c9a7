"""The automatic grid of an axis whose support has a lower end, in standard deviations from its mean."""

from jax import Array

from jaxdisc.base.arrays import xp
from jaxdisc.grids.quadrature import Nodes, unit_interval

# The room that stands for none: no grid reaches this far.
UNBOUNDED = 1e4


def _shape(room: Array) -> Array:
    """The log standard deviation of the lognormal law whose end lies this far below its mean."""
    return xp.sqrt(xp.log1p(room**-2))


def _quantile(room: Array, normal: Array | float) -> Array:
    shape = _shape(room)
    return room * xp.expm1(shape * (normal - shape / 2))


def _skew(ratio: Array) -> Array:
    """One for independent draws, and zero for an axis so persistent that its shock needs even spacing everywhere."""
    return 1 / (1 + (100 * (ratio - 1)) ** 2)


def spans(
    below: Array, above: Array, normal: Array, room: Array, ratio: Array, moments: int
) -> tuple[Array, Array]:
    """Spans for an even grid, moved towards those that are `normal` in the log, and kept inside the support."""
    skew = xp.where(room < UNBOUNDED, _skew(ratio), 0)
    # The weight of a moment of this order lies that many log deviations up.
    top = _quantile(room, xp.maximum(normal, 1 + max(moments, 2) * _shape(room)))
    bottom = -_quantile(room, -normal)
    return xp.minimum(below + skew * (bottom - below), 0.999 * room), above * (top / above) ** skew


def nodes(n: int, below: Array, above: Array, room: Array, ratio: Array) -> Nodes:
    """Nodes that are even in the log of the distance from the end, or less bent for a persistent axis.

    `ratio` is the axis's standard deviation over its shock's.
    """
    below = xp.minimum(below, room * (1 - 1e-5))
    slack = room * (1 / _skew(ratio) - 1)
    bend = xp.maximum(xp.log1p((above + below) / (room - below + slack)), 1e-6)
    t = bend * (unit_interval(n, room.dtype) + 1) / 2
    return Nodes((above + below) * xp.expm1(t) / xp.expm1(bend) - below, t - bend / 2)
