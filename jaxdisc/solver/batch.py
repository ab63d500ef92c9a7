"""Solve a few thousand rows by one compiled program, whatever process and grid they come from.

Rows and nodes are padded to a few sizes, so that another `n` or another family finds the program compiled.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.limits import for_accelerator
from jaxdisc.base.programs import heavy, program
from jaxdisc.solver.match import Problem, Row, match_powers

# The most rows in a batch, and the most nodes in a row. Without the batch, a small VAR takes 1.1 to 1.5 times as long.
MOST_ROWS, MOST_NODES = 2048, 128
# On a CPU the rows of a padded batch are solved this many at a time, up to the last real one.
_CHUNK = 64
# In shock deviations.
_NEAR_AN_END = 2.0


def padded_shape(rows: int, nodes: int) -> tuple[int, int]:
    """The shape that a batch is padded to. The smaller it is, the more padding it can afford."""
    if rows <= 24:
        return 24, -(-nodes // 24) * 24
    return 512 if rows <= 512 else -(-rows // MOST_ROWS) * MOST_ROWS, max(16, -(-nodes // 8) * 8)


def real_rows(rows: int, shape: tuple[int, int]) -> int | None:
    """The `count` to pass to `solve`: `None` unless it lets whole chunks be skipped or sorted."""
    return rows if shape[0] > _CHUNK and not for_accelerator() else None


def join(parts: Sequence[Problem], shape: tuple[int, int]) -> Problem:
    """One batch of this shape from several, in order."""

    def widen(x: Array, rows: int, nodes: int | None = None) -> Array:
        extra = [rows - len(x), *([0 if nodes is None else nodes - x.shape[1]] * (x.ndim - 1))]
        return lax.pad(x, jnp.zeros((), x.dtype), [(0, count, 0) for count in extra]) if any(extra) else x

    def column(arrays: Sequence[Array], nodes: int | None) -> Array:
        return widen(lax.concatenate([widen(x, len(x), nodes) for x in arrays], 0), shape[0])

    return Problem(*map(column, zip(*parts, strict=True), (shape[1], shape[1], None, None)))


@program("solving the rows", static=1, work=heavy)
def solve(nearest: bool, problems: Problem, count: Any = None) -> Row:
    """The rows of a batch, with the multipliers as `dual`: `(rows, moments)`, and NaN where a row fell short.

    If `count` is given, the rows past it are padding, and there is no reverse-mode derivative.
    """

    @jax.vmap
    def each(problem: Problem) -> Row:
        p, errors, dual = match_powers(problem, nearest=nearest)
        return Row(
            p, errors, jnp.where(dual.active[-1] * dual.tilted > 0, jnp.stack(dual.multipliers), jnp.nan)
        )

    if count is None:
        return each(problems)
    # Rows whose mean is near an end take three times the steps of the rest, so they come first and share a chunk.
    # That saves a VAR of 441 states a fifth of its time.
    hard = (problems.size > 0) & (jnp.minimum(-problems.z[:, 0], problems.z.max(1)) < _NEAR_AN_END)
    number, ahead = lax.iota(jnp.int32, len(hard)), jnp.cumsum(hard, dtype=jnp.int32)
    place = jnp.where(hard, ahead - 1, number + ahead[-1] - ahead)
    order = number.at[place].set(number, mode="promise_in_bounds", unique_indices=True)
    each = jax.jit(each)
    inside = {"mode": "promise_in_bounds", "unique_indices": True, "wrap_negative_indices": False}

    def one(number: Array, rows: Row) -> Row:
        index = lax.dynamic_slice_in_dim(order, number * _CHUNK, _CHUNK, allow_negative_indices=False)
        found = each(jax.tree.map(lambda x: x.at[index].get(**inside), problems))
        return jax.tree.map(lambda x, new: x.at[index].set(new, **inside), rows, found)

    like = each.eval_shape(jax.tree.map(lambda x: x[:_CHUNK], problems))  # type: ignore[attr-defined]
    blank = jax.tree.map(lambda x: jnp.zeros((len(order), *x.shape[1:]), x.dtype), like)
    return loops.fori_loop(0, (count + _CHUNK - 1) // _CHUNK, one, blank)


def precompile(
    nearest: bool, moments: int, rows: int, shape: tuple[int, int], dtype: Any, device: Any
) -> None:
    """Have `solve` compiled on another core, for a padded batch that is about to be posed.

    `device` is the one that the batch will be committed to, if any.
    """
    count = real_rows(rows, shape)

    def arguments() -> tuple:
        dims = ((shape, dtype), (shape, dtype), ((shape[0], moments), dtype), (shape[:1], jnp.int32))
        # Newer versions of JAX have only the first name without a warning.
        on = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
        sharding = device and on(device)
        return nearest, Problem._make(jax.ShapeDtypeStruct(*x, sharding=sharding) for x in dims), count

    solve.precompile((nearest, moments, shape, dtype, device, count is None), arguments)
