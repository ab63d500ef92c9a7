"""A proposed grid in plain numbers, so that its size can be weighed without compiling anything."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxdisc.base.checks import as_array
from jaxdisc.base.programs import program
from jaxdisc.methods.maxent.nodes.pinned import Grid, by_rule, kept_triangular


@program("choosing the grid", static=2)
def _with_own_spans(shape: tuple[int, ...], moments: int, process: Any, rotation: Any, spans: Any) -> Grid:
    system = process.system()
    own = by_rule(system if rotation is None else system.rotated(rotation), shape, moments)
    return own._replace(spans=jnp.where(spans[:, None] > 0, spans[:, None], own.spans), rotation=rotation)


class Plan(NamedTuple):
    """A proposed grid.

    Attributes:
        shape: The points on every axis.
        spans: The half-width of each free axis in standard deviations, or zero for the process's own rule.
        rotation: For a VAR, the axes as columns, and `zeros` where they make its coefficients zero.
        error: Its estimated error, if there is one.
    """

    shape: tuple[int, ...]
    spans: list[float]
    rotation: Any = None
    zeros: Any = None
    error: float = math.nan

    @property
    def n_states(self) -> int:
        return math.prod(self.shape)

    def grid(self, process: Any, moments: int) -> Grid:
        """The grid itself, for a prepared process."""
        rotation = None if self.rotation is None else as_array("rotation", self.rotation, process.dtype)
        if all(self.spans):
            grid = Grid(self.shape, as_array("spans", [[x, x] for x in self.spans], process.dtype), rotation)
        else:
            spans = as_array("spans", self.spans, process.dtype)
            grid = _with_own_spans(self.shape, moments, process, rotation, spans)
        return kept_triangular(process, grid._replace(_zeros=self.zeros))
