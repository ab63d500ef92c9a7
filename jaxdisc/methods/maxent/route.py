"""Decide how the rows of each axis reach the solver. All three ways give the same rows."""

import math
from functools import lru_cache
from typing import NamedTuple

from jaxdisc.methods.assemble import Frame
from jaxdisc.methods.maxent.placer import Aims
from jaxdisc.solver import batch, table

# From this many rows on one axis, solving a table first saves time.
_TABLE_FROM = 1024


class Route(NamedTuple):
    """The static part of a build.

    Attributes:
        batched: The axes with few rows, which are solved together by the shared program.
        tabled: The axes with many rows that differ only in their mean. Their tables join that batch.
        blocked: The rest, whose rows are posed and solved a block at a time.
        counts: How many rows of the batch belong to each axis in `batched` and then in `tabled`.
        padded: The shape of the batch. Under tracing nothing is shared, and it is as small as it can be.
    """

    frame: Frame
    aims: Aims
    batched: tuple[int, ...]
    tabled: tuple[int, ...]
    blocked: tuple[int, ...]
    counts: tuple[int, ...]
    padded: tuple[int, int]

    def start(self, k: int) -> int:
        """The first row of the batch that belongs to axis `k`."""
        return sum(self.counts[: (self.batched + self.tabled).index(k)])


@lru_cache(maxsize=256)
def route_for(frame: Frame, aims: Aims, shifts: bool, eager: bool) -> Route:
    """The route of a chain. `shifts` says whether the rows of each axis differ only in their mean."""
    shape, rows = frame.layout.shape, {k: math.prod(frame.rows(k)) for k in frame.free}
    narrow = [k for k in frame.free if shape[k] <= batch.MOST_NODES]
    tabled = [k for k in narrow if shifts and aims.moments <= 2 and rows[k] >= _TABLE_FROM]
    tables = [table.table_size(rows[k]) for k in tabled]
    batched: list[int] = []
    for k in sorted(narrow if frame.layout.mesh is None else [], key=rows.__getitem__):
        if k not in tabled and sum(rows[j] for j in (*batched, k)) + sum(tables) <= batch.MOST_ROWS:
            batched.append(k)
    blocked = [k for k in frame.free if k not in batched + tabled]
    counts = (*(rows[k] for k in batched), *tables)
    size = (sum(counts), max((shape[k] for k in batched + tabled), default=0))
    padded = batch.padded_shape(*size) if eager else size
    return Route(frame, aims, tuple(batched), tuple(tabled), tuple(blocked), counts, padded)
