"""The searches among a cloud's points, on the device: for a draw's nearest point, and for a row's successors.

The points are sorted into compact cells. A group of nearby queries picks the cells that are near it, and then compares
each query with every point in those by one matrix product. No loop has an unknown length, and nothing depends on the
order in which a sum is added up, so a GPU gives the same cloud every time.

Everything is in float32, and distances are in shocks. Only half of a cloud is given: the rest is its mirror image.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.linalg import dot
from jaxdisc.base.programs import divide_up, program
from jaxdisc.chain.layout import map_blocks
from jaxdisc.chain.simulate import uniform

# How many cells are searched for a draw's nearest point, and how many points for a row's successors.
_NEAREST_CELLS = 32
_CANDIDATES = 8192
# In a dozen dimensions a row's neighbours lie in hundreds of cells. So a large cloud searches more points than that:
# this share of its cells, up to a number that keeps the cost near linear.
_LEAST_SHARE = 1 / 20
_ENOUGH_CELLS = 512
# The fractional parts of the multiples of this number are evenly spread between zero and one.
_GOLDEN = (5**0.5 - 1) / 2
# Lloyd's step adds up the draws' offsets as whole multiples of this.
_GRAIN = 2.0**-12
_NOTHING = -1e30


def _levels(count: int) -> int:
    """How often the points are halved. A cell has up to 32, and more in a large cloud, to keep the cells few."""
    return max(math.ceil(math.log2(count / 32 / max(count / 8192, 1) ** (1 / 3))), 1)


@program()
def in_cells(points: Array) -> Array:
    """`(n, r)` points as `(cells, size, r)`, by halving along the widest direction. Copies fill the last places."""
    count, levels = len(points), _levels(len(points))
    size = 8 * divide_up(count, 8 << levels)
    places = jnp.arange(size << levels, dtype=jnp.uint32)
    cells = jnp.arange(1 << levels, dtype=jnp.int32)
    # One sorted integer holds a point's part, then its coordinate, and then its place in the part.
    bits = 32 - levels - (size - 1).bit_length()
    highest = 2**bits - 1

    def halved(level: Array, points: Array) -> Array:
        left = levels - level
        by_cell = points.reshape(len(cells), size, -1)
        sums = jnp.cumsum(
            jnp.pad(jnp.stack([by_cell.mean(1), (by_cell**2).mean(1)], 1), [(1, 0), (0, 0), (0, 0)]), 0
        )
        first = cells >> left << left
        mean, square = (
            (sums[first + (1 << left)] - sums[first]) / (1 << left).astype(points.dtype)
        ).swapaxes(0, 1)
        variance = square - mean**2
        is_widest = (variance.argmax(1)[:, None] == jnp.arange(points.shape[1])[None]).astype(points.dtype)
        scores = ((by_cell - mean[:, None]) * is_widest[:, None]).sum(2) / jnp.sqrt(variance.max(1) + 1e-6)[
            :, None
        ]
        keys = (jnp.clip(0.5 + scores.ravel() / 8, 0, 0.99) * highest).astype(jnp.uint32)
        keys = jnp.where(places < count, keys, jnp.uint32(highest))
        length = (size << left).astype(jnp.uint32)
        within = places % length
        order = lax.sort(((places - within) << bits) + keys * length + within, is_stable=False)
        return points[places - within + (order - ((places - within) << bits)) % length]

    filled = jnp.pad(points, ((0, len(places) - count), (0, 0)), "edge")
    return loops.fori_loop(jnp.int32(0), jnp.int32(levels), halved, filled).reshape(len(cells), size, -1)


class _Cloud(NamedTuple):
    """The cells of a whole cloud, with the mirror images after the others.

    Attributes:
        table: `(cells, r + 1, size)`. Its product with `(x, 1)` is each point's log weight as seen from `x`, under a
            standard normal kernel and up to a term in `x` alone.
        states: `(cells, size)`, each point's number in the chain.
        centers: `(cells, r)`, the mean of each cell, and `variances` its variance along each axis.
        log_mass: The log of each cell's total weight.
    """

    table: Array
    states: Array
    centers: Array
    variances: Array
    log_mass: Array

    @classmethod
    def of(cls, count: int, half: Array, bias: Array) -> "_Cloud":
        """The cloud whose first `count` points have the log weights `bias`. The rest only fill up, and have none."""
        places = jnp.arange(bias.size, dtype=jnp.int32).reshape(bias.shape)
        points, bias = (
            jnp.concatenate([half, -half]),
            jnp.tile(jnp.where(places < count, bias, _NOTHING), (2, 1)),
        )
        table = jnp.concatenate([points.mT, (bias - (points**2).sum(2) / 2)[:, None]], 1)
        places = jnp.minimum(places, count - 1)
        states = jnp.concatenate([places, places + count])
        return cls(table, states, points.mean(1), points.var(1), jax.nn.logsumexp(bias, 1))

    def log_weights(self, group: Array, blur: float) -> Array:
        """Roughly the log weight of each cell as seen from a group of points, by a kernel of variance `blur`."""
        spread = blur + self.variances + group.var(0, keepdims=True)
        gaps = self.centers - group.mean(0, keepdims=True)
        return self.log_mass - (gaps**2 / spread + jnp.log(spread)).sum(1) / 2

    def table_of(self, cells: Array) -> Array:
        """`(r + 1, points)`, the table of the points in these cells."""
        return self.table[cells].swapaxes(0, 1).reshape(self.table.shape[1], -1)


def _with_ones(rows: Array) -> Array:
    return jnp.pad(rows, ((0, 0), (0, 1)), constant_values=1)


@program(static=2)
def pulls(count: int, block: int, half: Array, draws: Array) -> Array:
    """`(n, r + 1)`: for each point, the sum of its offsets to the draws that are nearest to it, and their number."""
    cloud = _Cloud.of(count, half, jnp.zeros_like(half[..., 0]))
    searched = min(_NEAREST_CELLS, len(cloud.table))
    slots = 1 << (searched * half.shape[1] - 1).bit_length()

    def nearest(group: Array) -> Array:
        _, cells = lax.top_k(cloud.log_weights(group, 0.01), searched)
        distances = jnp.abs(
            (group**2).sum(1, keepdims=True) / 2 - dot(_with_ones(group), cloud.table_of(cells))
        )
        # A CPU finds a minimum far sooner than its place, so the place is written over the distance's last bits.
        marked = lax.bitcast_convert_type(distances, jnp.int32) & -slots | lax.broadcasted_iota(
            jnp.int32, distances.shape, 1
        )
        return cloud.states[cells].ravel()[marked.min(1) & (slots - 1)]

    states = map_blocks(nearest, draws, block // (slots * half.shape[1])).ravel()[:count]
    # A draw that is nearest to a mirror image is reflected, and counts for the point itself.
    folded = (
        jnp.where(states[:, None] < count, 1, -1).astype(half.dtype)
        * draws.reshape(-1, half.shape[2])[:count]
    )
    offsets = folded - half.reshape(-1, half.shape[2])[states % count]
    steps = jnp.round(_with_ones(offsets) / _GRAIN).astype(jnp.int32)
    return jnp.zeros_like(steps).at[states % count].add(steps).astype(half.dtype) * _GRAIN


def _sampled(log_weights: Array, offset: Array, count: int) -> tuple[Array, Array]:
    """A systematic sample with chances `min(1, c weight)`: the places that are picked, and the log of their chances."""
    weights = jnp.exp(jnp.maximum(log_weights - log_weights.max(), -60)).reshape(-1, 16)
    weights = jnp.where(log_weights.reshape(weights.shape) > _NOTHING / 2, weights, 0)

    def rescaled(_: Array, c: Array) -> Array:
        """A step of Newton's method toward chances that add up to `count`. Stopping early only repeats some picks."""
        total, free = jnp.minimum(c * weights, 1).sum(), jnp.where(c * weights < 1, weights, 0).sum()
        return c + jnp.maximum(count - total, 0) / jnp.maximum(free, 1e-25)

    chances = jnp.minimum(loops.fori_loop(0, 4, rescaled, count / weights.sum()) * weights, 1)
    sums = chances.sum(1)
    ends = jnp.cumsum(sums)
    # Each mark is found first among runs of sixteen, and then within its run.
    marks = (jnp.arange(count, dtype=offset.dtype) + offset) * (ends[-1] / count)
    run = jnp.minimum(jnp.searchsorted(ends, marks, method="scan_unrolled"), len(ends) - 1)
    within = dot(chances[run], jnp.triu(jnp.ones((16, 16), chances.dtype)))
    past = jnp.clip(marks - (ends - sums)[run], 0, within[:, -1] * (1 - 1e-6))
    picks = 16 * run + (within[:, :-1] <= past[:, None]).sum(1, dtype=jnp.int32)
    return picks, jnp.log(jnp.maximum(chances.ravel()[picks], 1e-25))


def _searched(n_cells: int, size: int) -> int:
    """How many cells of this size are searched for a row's successors. The number is even."""
    wanted = max(_CANDIDATES / size, min(_LEAST_SHARE * n_cells, _ENOUGH_CELLS))
    return min(2 * math.ceil(wanted / 2), n_cells)


@program(static=3)
def successors(
    count: int, width: int, block: int, half: Array, log_density: Array, coefs: Array
) -> tuple[Array, Array]:
    """For each of the `count` points, `width` others sampled by their prior, and the log of the volume of each.

    A cell of rows first samples cells, by the priority sampling of Duffield, Lund and Thorup, and then each row samples
    points in those. A point's volume is the inverse of the points' density there, over its chance of passing both.
    """
    cloud = _Cloud.of(count, half, -log_density)
    n_cells, size = cloud.states.shape
    searched = _searched(n_cells, size)
    densities = jnp.tile(log_density, (2, 1))

    def of_cell(job: tuple[Array, Array]) -> tuple[Array, Array]:
        means, number = job
        cells, corrections = jnp.arange(n_cells), jnp.zeros(n_cells, half.dtype)
        if searched < n_cells:
            log_weights = cloud.log_weights(means, 1)
            noise = -jnp.log1p(-uniform(jnp.zeros(2, jnp.uint32), number, n_cells, half.dtype))
            priorities, cells = lax.top_k(log_weights + noise, searched + 1)
            # In their own order, neighbouring cells seldom win together. The highest priority left out is a bar.
            cells = jnp.sort(cells[:-1])
            corrections = jnp.maximum(
                priorities[-1] - jnp.maximum(log_weights[cells], priorities[-1] - 30), 0
            )
        corrections = corrections.repeat(size)
        offsets = 0.001 + 0.998 * (
            ((number % 61) * size + jnp.arange(size, dtype=jnp.int32)).astype(half.dtype) * _GOLDEN % 1
        )
        table = cloud.table_of(cells).at[-1].add(corrections)

        def of_row(row: tuple[Array, Array]) -> tuple[Array, Array]:
            return _sampled(dot(row[0], table), row[1], width)

        picks, log_chances = map_blocks(of_row, (_with_ones(means), offsets), block // (searched * size))
        return cloud.states[cells].ravel()[picks], (corrections - densities[cells].ravel())[
            picks
        ] - log_chances

    jobs = (dot(half, coefs.T[None]), jnp.arange(len(half), dtype=jnp.int32))
    found = map_blocks(of_cell, jobs, block // (searched * size**2))
    return jax.tree.map(lambda x: x.reshape(-1, width)[:count], found)
