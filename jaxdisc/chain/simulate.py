"""Draw paths of state indices by inverting each factor's distribution function, one axis at a time.

For a uniform draw `u`, the next index on an axis is the first at which the row's cumulative probability exceeds `u`.
A step takes one draw for each axis, so a large chain never needs its dense matrix.

The sections give the uniform draws, three ways to invert a row, a way to run a long path in parallel, and the paths.
Start at `paths`, at the end.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.checks import is_traced
from jaxdisc.base.limits import for_accelerator, format_bytes, limits
from jaxdisc.base.linalg import read
from jaxdisc.base.programs import divide_up, is_plain, program
from jaxdisc.base.types import DType
from jaxdisc.chain import products
from jaxdisc.chain.layout import Layout

# --- Uniform draws ---
# These come from the Threefry-2x32 generator of Salmon, Moraes, Dror and Shaw (2011), with its own constants. It is the
# generator behind `jax.random`, which on CPU runs its rounds as a loop over whole arrays. Written out they fuse into
# one kernel, which matters because drawing is most of the cost of a simulation.


_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def threefry(seed: Array, high: Array, low: Array) -> tuple[Array, Array]:
    """Two random words for each counter `(high, low)`, from a seed of two words."""
    keys = (seed[0], seed[1], seed[0] ^ seed[1] ^ jnp.uint32(0x1BD11BDA))
    high, low = high + keys[0], low + keys[1]
    # There are five groups of four rounds, and the keys are added again after each group.
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            high = high + low
            rotated = (low << bits) | (low >> (32 - bits))
            low = rotated ^ high
        high = high + keys[group % 3]
        low = low + (keys[(group + 1) % 3] + group)
    return high, low


def uniform(seed: Array, stream: Array | int, count: int, dtype: DType) -> Array:
    """The first `count` draws on [0, 1) of a numbered stream, or of each of a vector of them."""
    stream = jnp.asarray(stream, jnp.uint32)
    shape = (*stream.shape, count)
    streams = jnp.broadcast_to(stream[..., None], shape)
    positions = lax.broadcasted_iota(jnp.uint32, shape, stream.ndim)
    high, low = threefry(seed, streams, positions)
    # A draw takes no more bits than it can hold, so that it never rounds up to one: 24, or 52 in float64.
    if dtype == jnp.float32:
        return (high >> 8).astype(jnp.int32).astype(dtype) * 2.0**-24
    # Putting the bits together as an integer would need a float64 bitcast, which a TPU lacks.
    return high.astype(dtype) * 2.0**-32 + (low >> 12).astype(jnp.int32).astype(dtype) * 2.0**-52


# --- Inverting a row's distribution function ---


# Each round of `_invert` cuts what is left of a row into this many parts.
_FANOUT = 3
# `_guided` cuts the unit interval into this many buckets.
_BUCKETS = 256
# Summing a row when it is visited costs about this many times as much as summing it along with all the others.
_SUMMING_COST = 2


def distribution_function(p: Array) -> Array:
    """Cumulative rows that end at exactly one and are exactly flat where the probability is zero."""
    totals = lax.cummax(jnp.where(p > 0, jnp.cumsum(p, -1), 0), p.ndim - 1)
    return jnp.where(totals == totals[..., -1:], 1, totals / totals[..., -1:])


def _entry(table: Array, row: Array, column: Array) -> Array:
    """An entry that is known to be in range."""
    if table.size < 2**31:
        # A flat index is twice as quick on a CPU, but in a larger table it would overflow its 32 bits.
        return read(table, row * table.shape[1] + column)
    return table.at[row, column].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _invert(table: Array, row: Array, u: Array) -> Array:
    """The first index in a row of `table` whose entry is above `u`.

    Each round of the search reads several entries that do not wait on each other.
    """
    size = table.shape[1]
    position = jnp.zeros_like(row)
    while size > 1:
        parts = min(_FANOUT, size)
        stride = size // parts
        below = [_entry(table, row, position + (k * stride - 1)) <= u for k in range(1, parts)]
        position = position + stride * sum(flag.astype(jnp.int32) for flag in below)
        size -= (parts - 1) * stride
    return position


def _guided(table: Array) -> Callable[[Array, Array], Array]:
    """`_invert` for one long path, where each step waits on the last.

    The answer at the start of each of a few buckets of `u` is tabulated, and is usually the answer. That halves the
    time of a path.
    """
    rows, size = table.shape
    cells = jnp.arange(rows * _BUCKETS, dtype=jnp.int32)
    cell_rows = cells // _BUCKETS
    bucket_starts = (cells % _BUCKETS).astype(table.dtype) / _BUCKETS
    guide = jax.vmap(partial(_invert, table))(cell_rows, bucket_starts)
    # The table is flattened outside the loops. Inside, that would keep XLA from making them one kernel.
    flat = table.ravel()

    def invert(row: Array, u: Array) -> Array:
        def is_too_low(j: Array) -> Array:
            return (read(flat, row * size + j) <= u) & (j < size - 1)

        guess = read(guide, row * _BUCKETS + (u * _BUCKETS).astype(jnp.int32))
        return loops.while_loop(is_too_low, lambda j: j + 1, guess)

    return invert


def _inverse(factor: Array, steps: int, count: int) -> Callable[[Array, Array], Array]:
    """The quickest way from a row of a factor and a uniform draw to a position in that row."""
    chances = factor.reshape(-1, factor.shape[-1])
    rows = len(chances)
    if _SUMMING_COST * steps * count < rows:
        # Most rows are never visited, so only those that are get summed.
        return lambda row, u: (distribution_function(chances[row]) <= u).sum(dtype=jnp.int32)
    table = distribution_function(chances)
    # The guided search loops for an unknown time, so an accelerator would wait for the host at every step.
    alone = count == 1 and not for_accelerator()
    # Its flat index must also fit in 32 bits.
    guide_pays = alone and rows * _BUCKETS < steps and table.size < 2**31
    return _guided(table) if guide_pays else partial(_invert, table)


# --- Long paths on an accelerator ---
# An accelerator takes as long for a step of one path as for a step of thousands. So a long path is cut into stretches,
# which run side by side.


# A stretch has at least this many steps.
_SHORTEST_STRETCH = 256
# The stretches of all paths together are at most this many, so that a step of them all costs no more than one of one.
_MOST_STRETCHES = 2**13
# With fewer stretches to a path than this, the repeated passes use up the gain.
_FEWEST_STRETCHES = 8

# One step of one path, as a step of `scan`. It takes a state and its draws, and gives the next state and this one.
Move = Callable[[Array, Array], tuple[Array, Array]]


def _stretch_length(layout: Layout, steps: int, count: int) -> int | None:
    """The steps in a stretch, or `None` if the paths should be run whole."""
    stretches = min(steps // _SHORTEST_STRETCH, _MOST_STRETCHES // count)
    if stretches < _FEWEST_STRETCHES or not for_accelerator():
        return None
    # Stretches of whole lives all begin at the same age, which is then guessed right.
    ages = 1 if layout.age is None else layout.shape[layout.age]
    return divide_up(steps, stretches * ages) * ages


def _in_stretches(move: Move, start: Array, draws: Array) -> Array:
    """The states `(stretches, length, paths)` that are visited from `start`, given each one's draws.

    Each stretch first runs from its path's start, which is a guess. It then runs again from where the one before it
    ended, until no beginning changes. The result is exactly the path that single steps give. Paths with the same draws
    soon meet, so a few passes suffice. If they never meet, as in a periodic chain, each pass settles one more stretch.
    """
    by_time = draws.swapaxes(0, 1)

    def one_pass(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        beginnings, _, _ = carry
        ends, visited = loops.scan(jax.vmap(jax.vmap(move)), beginnings, by_time)
        corrected = jnp.concatenate([start[None], ends[:-1]])
        return corrected, visited, (corrected != beginnings).any()

    guesses = jnp.tile(start, (len(draws), 1))
    first = (guesses, jnp.zeros(by_time.shape[:3], start.dtype), jnp.asarray(True))
    _, visited, _ = loops.while_loop(lambda carry: carry[2], one_pass, first)
    return visited.swapaxes(0, 1)


# --- Paths ---


# Up to this many states, one draw from the dense matrix is quicker than one per axis.
_DENSE_STATES = 512
# A plain call with up to this many draws shares its program with calls of other lengths.
_MOST_PADDED = 2**17


def require_room(steps: int, count: int, columns: int, dtype: DType) -> None:
    """Refuse a simulation that is too large, given the numbers that each period draws and returns."""
    needed = steps * count * (columns * dtype.itemsize + 4)
    # The generator counts its draws in words of 32 bits.
    counter_overflows = max(steps, count) * columns >= 2**32
    if needed > limits.chain_bytes or counter_overflows:
        raise ValueError(
            f"steps={steps:,} with {count:,} paths needs {format_bytes(needed)}, past the limit of "
            f"{format_bytes(min(limits.chain_bytes, 2**32 * dtype.itemsize))}. Simulate in pieces, each with "
            "start= at the last one's end, or raise jd.limits.chain_bytes."
        )


def padded(steps: int, count: int) -> int:
    """The steps to simulate. A short simulation goes on to a power of two, so that a new length seldom compiles."""
    next_power_of_two = 2 ** (steps - 1).bit_length()
    longer = max(next_power_of_two, 64)
    return longer if is_plain() and longer * count <= _MOST_PADDED else steps


def trimmed(visited: Array, steps: Array | int, is_panel: bool) -> Array:
    """The first steps of each path. They are cut on the host, since even a slice is compiled for its length."""
    time_axis = 1 if is_panel else 0
    if visited.shape[time_axis] == steps:
        return visited
    periods = slice(int(steps))
    first = (slice(None), periods) if is_panel else (periods,)
    if is_traced(visited) or not visited.is_fully_addressable:
        return visited[first]
    placement = visited.sharding if visited.committed else None
    return jax.device_put(jax.device_get(visited)[first], placement)


@program()
def seed_from(key: Array) -> Array:
    """A seed for `uniform` from any kind of JAX key, which is used only here."""
    return jax.random.bits(key, (2,), jnp.uint32)


@partial(jax.jit, static_argnums=2)
def draw(seed: Array, law: Array, count: int) -> Array:
    """`count` indices from one distribution, or -1 if it is NaN. They use stream 0, and the steps use later ones."""
    table = distribution_function(lax.stop_gradient(law))
    draws = uniform(seed, 0, count, law.dtype)
    invalid = jnp.isnan(law[0])
    indices = jax.vmap(lambda u: _invert(table[None], jnp.int32(0), u))(draws)
    return jnp.where(invalid, -1, indices)


@jax.jit
def in_range(index: Array, size: int) -> Array:
    """Whether every index names a state."""
    if index.dtype.itemsize < 4:
        # `size` may not fit in a narrower type.
        index = index.astype(jnp.int32)
    return ((index >= 0) & (index < size)).all()


@jax.jit
def look_up(states: Array, index: Array) -> Array:
    """The states at these indices, and NaN at -1."""
    return states.at[index].get(mode="fill", fill_value=jnp.nan, wrap_negative_indices=False)


@program(static=4)
def paths(
    layout: Layout,
    steps: int,
    panel: int | None,
    axis: int | None,
    factors: tuple[Array, ...],
    seed: Array,
    start: Array,
    shared: Any,
) -> Array:
    """Paths of shape `(steps,)` or `(panel, steps)` that begin at `start`.

    If there is an `axis`, it is not drawn, and all paths have the indices `shared` on it.
    """
    count = panel or 1
    # An invalid chain is filled with NaN, so one entry of each factor shows it.
    corner = sum(factor.reshape(-1)[0] for factor in layout.chances(factors))
    sound = in_range(start, layout.n_states) & ~jnp.isnan(corner)
    is_free = axis is None
    sound &= is_free or shared[0] >= 0
    start = jnp.broadcast_to(jnp.where(sound, start, 0).astype(jnp.int32), (count,))
    factors = lax.stop_gradient(factors)
    stretch = _stretch_length(layout, steps, count) if is_free else None
    if is_free and layout.n_states <= _DENSE_STATES:
        factors = (products.dense(layout, factors),)
        layout = Layout.of((layout.n_states,))
    inverses = [_inverse(factor, steps, count) for factor in layout.chances(factors)]
    if axis is not None:
        # On that axis the draw is the index itself.
        inverses[axis] = lambda _, index: index.astype(jnp.int32)
    storage = products.storage_of(layout, factors)

    def move(state: Array, draws: Array) -> tuple[Array, Array]:
        return storage.sample(state, lambda k, row: inverses[k](row, draws[k])), state

    axes = len(layout.shape)
    dtype = factors[0].dtype

    def advance(states: Array, time: Array) -> tuple[Array, Array]:
        draws = uniform(seed, time, count * axes, dtype).reshape(count, axes)
        if not is_free:
            draws = draws.at[:, axis].set(shared[jnp.minimum(time, steps - 1)].astype(dtype))
        return jax.vmap(move)(states, draws)

    def all_draws(length: int) -> Array:
        """The draws of this many steps. A single path takes them from one stream, and a panel from one a period."""
        if count == 1:
            return uniform(seed, 1, length * axes, dtype)
        return uniform(seed, jnp.arange(1, length + 1), count * axes, dtype)

    if stretch:
        draws = all_draws(divide_up(steps, stretch) * stretch).reshape(-1, stretch, count, axes)
        visited = _in_stretches(move, start, draws).reshape(-1, count)[:steps]
    elif count == 1 and is_free:
        # With scalars and the draws made beforehand, XLA compiles the whole loop into one kernel.
        _, visited = loops.scan(move, start[0], all_draws(steps).reshape(steps, axes))
    else:
        _, visited = loops.scan(advance, start, jnp.arange(1, steps + 1))
    visited = jnp.where(sound, visited, -1).reshape(steps, count).T
    return visited if panel else visited[0]
