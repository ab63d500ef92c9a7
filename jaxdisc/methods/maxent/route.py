"""Decide how the rows of each axis reach the solver. All three ways give the same rows."""

import math
from functools import lru_cache
from typing import NamedTuple

from jaxdisc.methods.frame import Frame
from jaxdisc.methods.maxent.request import SolverOptions
from jaxdisc.solver import batch, table

# Axes with the same nodes share a table and a loop while they hold this many probabilities. Splitting copies them.
_MOST_SHARED = 2**24


class Symmetry(NamedTuple):
    """What saves work.

    Attributes:
        shifts: The rows of an axis differ only in their mean.
        mirrored: The last row of an axis is the first one reversed, and so on, so that half of them are solved.
        alike: Axes with as many points have the same nodes.
    """

    shifts: bool
    mirrored: bool
    alike: bool


class Route(NamedTuple):
    """The static part of a build.

    Attributes:
        batched: The axes with few rows, which are solved together by the shared program.
        tabled: Groups of axes with many rows that differ only in their mean. Their tables join that batch.
        blocked: The rest, whose rows are posed and solved a block at a time.
        counts: How many rows of the batch belong to each entry of `batched` and then of `tabled`.
        padded: The shape of the batch. Under tracing nothing is shared, and it is as small as it can be.
    """

    frame: Frame
    options: SolverOptions
    mirrored: bool
    batched: tuple[int, ...]
    tabled: tuple[tuple[int, ...], ...]
    blocked: tuple[int, ...]
    counts: tuple[int, ...]
    padded: tuple[int, int]

    def span(self, member: int | tuple[int, ...]) -> range:
        """The rows of the batch that belong to an axis or a group."""
        position = (*self.batched, *self.tabled).index(member)
        return range(sum(self.counts[:position]), sum(self.counts[: position + 1]))


def distinct(rows: int, mirrored: bool) -> int:
    """How many of an axis's rows have to be solved."""
    return (rows + 1) // 2 if mirrored else rows


@lru_cache(maxsize=256)
def route_for(frame: Frame, options: SolverOptions, symmetry: Symmetry, eager: bool) -> Route:
    """The route of a chain."""
    shape, whole = frame.layout.shape, frame.layout.mesh is None
    mirrored = symmetry.mirrored and whole
    rows = {k: distinct(math.prod(frame.rows(k)), mirrored) for k in frame.free}
    groups: dict[object, list[int]] = {}
    for k in sorted((k for k in frame.free if shape[k] <= batch.MOST_NODES), key=rows.__getitem__):
        shares = symmetry.alike and len(rows) * rows[k] * shape[k] <= _MOST_SHARED
        groups.setdefault((shape[k], frame.rows(k)) if shares else k, []).append(k)

    batched: list[int] = []
    tabled: dict[tuple[int, ...], int] = {}
    for group in groups.values():
        count = sum(rows[k] for k in group)
        if whole and count + sum(rows[k] for k in batched) <= batch.MOST_ROWS:
            batched += group
        elif symmetry.shifts and options.moments <= 2 and count >= table.FEWEST_ROWS:
            tabled[tuple(group)] = table.table_size(count)
    served = [*batched, *(k for group in tabled for k in group)]
    counts = (*(rows[k] for k in batched), *tabled.values())
    size = (sum(counts), max((shape[k] for k in served), default=0))
    blocked = tuple(k for k in frame.free if k not in served)
    padded = batch.padded_shape(*size) if eager else size
    return Route(frame, options, mirrored, tuple(batched), tuple(tabled), blocked, counts, padded)
