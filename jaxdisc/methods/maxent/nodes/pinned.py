"""The automatic grid as a value."""

import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import thresholds
from jaxdisc.base.checks import Rule, is_traced, show
from jaxdisc.grids import quadrature
from jaxdisc.grids.quadrature import Nodes
from jaxdisc.methods.maxent.nodes.oblique import axis_stds
from jaxdisc.methods.maxent.nodes.rotation import can_follow, follow
from jaxdisc.methods.maxent.nodes.spec import GridSpec, free_axes
from jaxdisc.processes.markov import MarkovProcess


class Grid(GridSpec):
    """A choice of grid, to pass back to `jd.maxent` as `grid=`. `jd.fit_grid` makes it.

    It is stated relative to the process, so when the parameters change the nodes move with them, and
    the chain is a smooth function of the parameters.

    Attributes:
        shape: The number of points on each axis.
        spans: `(axes, 2)`, how far each axis reaches below and above its mean, in its unconditional
            standard deviations. Lags and given chains have no row.
        rotation: For a VAR, the axes as columns, in the space where its shocks are independent.
        bends: `None`, or for each axis the `c` of nodes that are a multiple of `sinh(c u)`, with `u` even.
    """

    data = ("spans", "rotation", "bends", "_zeros", "_traced_oblique")
    static = ("shape", "_oblique", "reach", "_structure")

    def __init__(self, shape: tuple[int, ...], spans: Array, rotation: Array | None = None) -> None:
        self.shape, self.spans, self.rotation = shape, spans, rotation
        self.bends: Any = None
        # Where the rotation makes a VAR's coefficients zero. With a `reach`, the axes turn so as to keep them zero.
        self._zeros: Any = None
        self.reach = None
        # Under jit it is not known whether a search ends on an oblique grid, so there the flag is data.
        self._oblique = False
        self._traced_oblique: Any = None
        # As in `MarkovProcess._structure`.
        self._structure: Any = None

    @property
    def oblique(self) -> Any:
        """Whether the axes are eigenvectors and not at right angles."""
        return self._oblique if self._traced_oblique is None else self._traced_oblique

    @property
    def symmetric(self) -> bool:
        """A rotated grid reaches as far below as above."""
        return self.rotation is not None

    def __repr__(self) -> str:
        return f"Grid(shape={self.shape}, spans={show(self.spans)}, oblique={show(self.oblique)})"

    def rules(self) -> Iterable[Rule]:
        return [Rule((self.spans > 0).all(), "span", self.spans, "must be positive")]

    def _basis(self, system: Any) -> Array:
        rotation = self.rotation.astype(system.dtype)  # type: ignore[union-attr]
        return follow(rotation, system.coefs, self._zeros) if self.reach else rotation

    def system(self, process: MarkovProcess) -> Any:
        system: Any = process.system()
        return system if self.rotation is None else system.rotated(self._basis(system))

    def nodes(self, system: Any, moments: int) -> list[Nodes]:
        spans, bends = jax.tree.map(lambda x: x.astype(system.dtype), (self.spans, self.bends))

        def axis(row: int, k: int) -> Nodes:
            where = (k, self.shape[k], spans[row, 0], spans[row, 0 if self.symmetric else 1])
            return system.auto_nodes(*where) if bends is None else system.bent_nodes(*where, bends[row])

        return [axis(row, k) for row, k in enumerate(free_axes(system))]

    def oblique_nodes(self, system: Any) -> list[Nodes]:
        """The nodes along axes that are not at right angles, for the system before any rotation."""
        halves = self.spans[:, 0].astype(system.dtype) * axis_stds(self._basis(system), system.cov)
        return [quadrature.even(-x, x, n, x.dtype) for x, n in zip(halves, self.shape, strict=True)]


def by_rule(system: MarkovProcess, shape: tuple[int, ...], moments: int) -> Grid:
    """The grid that a process gives itself in closed form. It has no derivative in the parameters."""
    fixed, axes = lax.stop_gradient(system), free_axes(system)
    spans = [fixed.auto_spans(k, shape, moments) for k in axes]
    bends = [fixed.auto_bend(k, *pair) for k, pair in zip(axes, spans, strict=True)]
    grid = Grid(shape, jnp.asarray(spans, system.dtype))
    return grid if bends[0] is None else grid._replace(bends=jnp.asarray(bends, system.dtype))


def with_spans(grid: Grid, spans: tuple[Array | None, ...]) -> Grid:
    """The grid with the user's span on each axis that has one, which is then even."""
    if all(x is None for x in spans):
        return grid
    rows = [own if x is None else jnp.full_like(own, x) for own, x in zip(grid.spans, spans, strict=True)]
    return grid._replace(spans=jnp.stack(rows), bends=None)


def kept_triangular(system: Any, grid: Grid) -> Grid:
    """A grid as a search returns it. If it is large and in a Schur basis, it gets the `reach` that keeps it in one."""
    size, zeros = len(grid.shape), grid._zeros
    if zeros is not None and math.prod(grid.shape) > thresholds.ANY_ROTATION and size == system.size:
        if is_traced(zeros):
            # Which axes form complex pairs is not known yet, so every axis may depend on the next.
            return grid._replace(reach=tuple(min(k + 2, size) for k in range(size)))
        if can_follow(grid.rotation, system.coefs, zeros):
            return grid._replace(reach=tuple(row.count(False) for row in zeros.tolist()))
    return grid._replace(_zeros=None)
