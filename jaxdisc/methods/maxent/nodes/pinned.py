"""The automatic grid as a value."""

from collections.abc import Iterable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.checks import Rule, show
from jaxdisc.base.programs import program
from jaxdisc.grids import quadrature
from jaxdisc.grids.quadrature import Nodes
from jaxdisc.methods.maxent.nodes.named import Spanned
from jaxdisc.methods.maxent.nodes.oblique import axis_stds
from jaxdisc.methods.maxent.nodes.rotation import follow
from jaxdisc.methods.maxent.nodes.spec import GridSpec, free_axes
from jaxdisc.processes.markov import MarkovProcess


def _nodes(system: Any, k: int, n: int, below: Array, above: Array, bend: Array | None) -> Nodes:
    return (
        system.auto_nodes(k, n, below, above) if bend is None else system.bent_nodes(k, n, below, above, bend)
    )


def by_rule(system: MarkovProcess, shape: tuple[int, ...], moments: int) -> "Grid":
    """The grid that a process gives itself in closed form, held fixed."""
    fixed, axes = lax.stop_gradient(system), free_axes(system)
    spans = [fixed.auto_spans(k, shape, moments) for k in axes]
    bends = [fixed.auto_bend(k, *pair) for k, pair in zip(axes, spans, strict=True)]
    grid = Grid(shape, jnp.asarray(spans, system.dtype))
    return grid if bends[0] is None else grid._replace(bends=jnp.asarray(bends, system.dtype))


class ByRule(Spanned):
    """The automatic grid of a process that needs no search, or whose spans the user has set."""

    def nodes(self, system: Any, moments: int) -> list[Nodes]:
        return _with_spans(by_rule(system, self.shape, moments), self.spans).nodes(system, moments)


class Grid(GridSpec):
    """A choice of grid, to pass back to `jd.maxent` as `grid=`. `jd.fit_grid` makes it.

    It is stated relative to the process, so when the parameters change the nodes move with them, and
    the chain is a smooth function of the parameters.

    Attributes:
        shape: The number of points on each axis.
        spans: `(axes, 2)`, how far each axis reaches below and above its mean, in its unconditional
            standard deviations. Lags and given chains have no row.
        rotation: For a VAR, the axes as columns, in the space where its shocks are independent.
        oblique: Whether those axes are eigenvectors and not at right angles.
        bends: `None`, or for each axis the `c` of nodes that are a multiple of `sinh(c u)`, with `u` even.
    """

    data: ClassVar[tuple[str, ...]] = ("spans", "rotation", "bends")
    static: ClassVar[tuple[str, ...]] = ("shape", "oblique", "_lags")
    # Which variables of a VAR are lags or have no shock, since that cannot be seen under `jit`.
    _lags: Any = None

    def __init__(self, shape: tuple[int, ...], spans: Array, rotation: Array | None = None) -> None:
        self.shape, self.spans, self.rotation, self.oblique = shape, spans, rotation, False
        self.bends: Array | None = None
        self._lags = None

    @property
    def symmetric(self) -> bool:
        """A rotated grid reaches as far below as above."""
        return self.rotation is not None

    def __repr__(self) -> str:
        return f"Grid(shape={self.shape}, spans={show(self.spans)}, oblique={show(self.oblique)})"

    def rules(self) -> Iterable[Rule]:
        return [Rule((self.spans > 0).all(), "span", self.spans, "must be positive")]

    def system(self, process: MarkovProcess) -> Any:
        system: Any = process.system()
        return system if self.rotation is None else system.rotated(self._basis(system))

    def _basis(self, system: Any) -> Array:
        return self.rotation.astype(system.dtype)  # type: ignore[union-attr]

    def nodes(self, system: Any, moments: int) -> list[Nodes]:
        spans, bends = jax.tree.map(lambda x: x.astype(system.dtype), (self.spans, self.bends))
        above = 0 if self.symmetric else 1
        return [
            _nodes(
                system, k, self.shape[k], spans[i, 0], spans[i, above], None if bends is None else bends[i]
            )
            for i, k in enumerate(free_axes(system))
        ]

    def oblique_nodes(self, system: Any) -> list[Nodes]:
        """The nodes along axes that are not at right angles, for the system before any rotation."""
        halves = self.spans[:, 0].astype(system.dtype) * axis_stds(self._basis(system), system.cov)
        return [quadrature.even(-x, x, n, x.dtype) for x, n in zip(halves, self.shape, strict=True)]


class Triangular(Grid):
    """A grid that turns as the process changes, so that the coefficients in `zeros` stay zero."""

    data = (*Grid.data, "zeros")
    static = (*Grid.static, "reach")

    def __init__(self, grid: Grid, zeros: Array, reach: tuple[int, ...]) -> None:
        super().__init__(grid.shape, grid.spans, grid.rotation)
        self.bends, self.zeros, self.reach = grid.bends, zeros, reach

    def _basis(self, system: Any) -> Array:
        return follow(super()._basis(system), system.coefs, self.zeros)


class Undecided(Grid):
    """A grid that was fitted under tracing, where `oblique` is not known yet."""

    data = (*Grid.data, "oblique")
    static = ("shape",)

    def __init__(self, grid: Grid, oblique: Any) -> None:
        super().__init__(grid.shape, grid.spans, grid.rotation)
        self.oblique = oblique


def _with_spans(grid: Grid, spans: tuple[Array | None, ...]) -> Grid:
    """The grid with the user's span on each axis that has one, which is then even."""
    if all(x is None for x in spans):
        return grid
    rows = [own if x is None else jnp.full_like(own, x) for own, x in zip(grid.spans, spans, strict=True)]
    return grid._replace(spans=jnp.stack(rows), bends=None)


with_spans = program("choosing the grid")(_with_spans)
