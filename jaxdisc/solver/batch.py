"""Solve a batch of rows. From the host they go to one compiled program, whatever process and grid they come from."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base.arrays import xp
from jaxdisc.base.limits import for_accelerator
from jaxdisc.base.loops import member
from jaxdisc.base.programs import in_blocks
from jaxdisc.solver.match import Problem, Row, match_powers

# A block from the host has this many nodes, or that times a power of four.
_NARROWEST = 32
# How many probabilities it holds on a CPU, where a small block stays in the cache, and on an accelerator.
_CPU_BLOCK, _ACCELERATOR_BLOCK = 2**11, 2**19


def padded_width(nodes: int) -> int:
    """The nodes of a block that holds rows with this many."""
    return _NARROWEST if nodes <= _NARROWEST else 4 * padded_width(-(-nodes // 4))


def _joined(parts: Sequence[Problem], width: int) -> Problem:
    """One batch with this many nodes from several, in order."""

    def widened(x: Array) -> Array:
        return xp.concatenate([x, xp.zeros((len(x), width - x.shape[1]), x.dtype)], 1)

    parts = [part._replace(z=widened(part.z), log_prior=widened(part.log_prior)) for part in parts]
    return Problem(*map(xp.concatenate, zip(*parts, strict=True)))


def solve_row(nearest: bool, _: None, problem: Problem) -> Row:
    """One row, without its dual."""
    return match_powers(problem, nearest=nearest)._replace(dual=None)


def solve(nearest: bool, parts: Sequence[Problem]) -> Row:
    """The rows of several batches, in order.

    When traced, their `dual` holds the multipliers, `(rows, moments)`, which are NaN where a row fell short.
    """
    width = max(part.z.shape[1] for part in parts)
    if xp.on_host:
        width = padded_width(width)
        size = max((_ACCELERATOR_BLOCK if for_accelerator() else _CPU_BLOCK) // width, 16)
        problems = _joined(parts, width)
        if len(problems.z) <= size:
            return in_blocks(solve_row, (nearest,), None, problems, size)
        # Rows whose mean is near an end take three times the steps of the rest, so they share their blocks.
        order = xp.argsort(xp.minimum(-problems.z[:, 0], problems.z.max(1)))
        return member(
            in_blocks(solve_row, (nearest,), None, member(problems, order), size), xp.argsort(order)
        )
    p, errors, dual = jax.vmap(lambda problem: match_powers(problem, nearest=nearest))(_joined(parts, width))
    solved = dual.active[-1] * dual.tilted > 0
    return Row(p, errors, jnp.where(solved[:, None], jnp.stack(dual.multipliers, 1), jnp.nan))
