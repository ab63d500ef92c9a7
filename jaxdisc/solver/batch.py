"""Solve a few thousand rows by one compiled program, whatever process and grid they come from.

Rows and nodes are padded to a few sizes, so that another `n` or another family finds the program compiled.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.programs import heavy, program
from jaxdisc.solver.match import Problem, Row, match_powers

# The most rows in a batch, and the most nodes in a row.
MOST_ROWS, MOST_NODES = 4096, 128
# The rows of a padded batch are solved this many at a time, up to the last real one.
_CHUNK = 128


def padded_shape(rows: int, nodes: int) -> tuple[int, int]:
    """The shape that a batch is padded to. The smaller it is, the more padding it can afford."""
    if rows <= 32:
        return 32, -(-nodes // 32) * 32
    return 1024 if rows <= 1024 else -(-rows // MOST_ROWS) * MOST_ROWS, max(16, -(-nodes // 8) * 8)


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
    """The rows of a batch. If `count` is given, those past it are padding, and there is no reverse-mode derivative."""
    each = jax.vmap(partial(match_powers, nearest=nearest))
    if count is None or len(problems.z) <= _CHUNK:
        return each(problems)
    chunks = jax.tree.map(lambda x: x.reshape(-1, _CHUNK, *x.shape[1:]), problems)
    each = jax.jit(each)

    def one(number: Array, rows: Row) -> Row:
        found = each(jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, number, keepdims=False), chunks))
        return jax.tree.map(lambda x, new: lax.dynamic_update_index_in_dim(x, new, number, 0), rows, found)

    like = each.eval_shape(jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), chunks))  # type: ignore[attr-defined]
    blank = jax.tree.map(lambda x: jnp.zeros((len(chunks.z), *x.shape), x.dtype), like)
    rows = lax.fori_loop(0, (count + _CHUNK - 1) // _CHUNK, one, blank)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), rows)
