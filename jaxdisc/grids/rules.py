"""Where the grid of each axis goes. These defaults suit a law that is roughly normal; a family overrides the rest."""

import math
from typing import Any, ClassVar

from jax import Array

from jaxdisc.grids import bounded, named, quadrature
from jaxdisc.grids.named import Scales
from jaxdisc.grids.quadrature import Nodes
from jaxdisc.grids.spans import balanced_span


class GridRules:
    """The part of a process that places nodes. All of it follows from `scales`."""

    #: The named grids that suit the process's support.
    grids: ClassVar[tuple[str, ...]] = named.NAMES
    #: A sentence for a warning, on what more points cannot mend.
    grid_advice: ClassVar[str] = ""
    #: The axes whose shocks change in size with the state, for which uneven nodes are searched.
    volatile_axes: Any = ()
    #: A Gaussian AR(1) axis that is the log of a variance, whose mean the grid has to match.
    #: A process that has one also has `log_variance_std`.
    log_variance_axis: ClassVar[int | None] = None
    # Whether a pinned grid's spans follow the persistence that `scales` shows.
    _spans_follow: ClassVar[bool] = False
    dtype: Any

    def scales(self, k: int) -> Scales:
        """Where axis `k` lives."""
        raise NotImplementedError

    def middle(self, k: int) -> Array:
        """Where the axis's only node goes if it has just one."""
        return self.scales(k).center

    def from_points(self, k: int, points: Array) -> Array:
        """The user's own points for axis `k`, in the coordinates of that axis."""
        return points

    def accepts_axis_points(self) -> bool:
        """Whether each axis is one of the user's variables, so that `from_points` makes sense."""
        return True

    def interval(self, k: int, n: int, span: Array | None) -> tuple[Array, Array]:
        """The ends of a named grid on axis `k`."""
        center, std, _ = self.scales(k)
        half = std * (math.sqrt(n - 1) if span is None else span)
        return center - half, center + half

    def auto_spans(self, k: int, shape: tuple[int, ...], moments: int) -> tuple[Array, Array]:
        """How far the automatic grid reaches below and above the center, in standard deviations."""
        _, std, shock_std = self.scales(k)
        span = balanced_span(shape[k], std / shock_std, moments)
        return span, span

    def auto_bend(self, k: int, below: Array, above: Array) -> Array | None:
        """The bend of the automatic grid with these spans, as in `bent_nodes`, or `None` for `auto_nodes`."""
        return None

    def bent_nodes(self, k: int, n: int, below: Array, above: Array, bend: Array) -> Nodes:
        """Nodes that are `cosh(bend)` times as far apart at the ends as at the center."""
        center, std, _ = self.scales(k)
        unit = quadrature.bent(below, above, bend, n)
        return unit._replace(points=center + std * unit.points)

    def room_below(self, k: int) -> Array | None:
        """How many standard deviations below its center the axis's support ends, or `None` if it never does."""
        return None

    def auto_nodes(self, k: int, n: int, below: Array, above: Array) -> Nodes:
        """The automatic grid with these spans."""
        (center, std, shock_std), room = self.scales(k), self.room_below(k)
        if room is None:
            return quadrature.even(center - below * std, center + above * std, n, self.dtype)
        unit = bounded.nodes(n, below, above, room, std / shock_std)
        return unit._replace(points=center + std * unit.points)
