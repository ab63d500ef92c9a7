"""The automatic grid as a value."""

from collections.abc import Iterable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.checks import Rule, show
from jaxdisc.base.programs import program
from jaxdisc.grids import quadrature
from jaxdisc.grids.quadrature import Nodes
from jaxdisc.methods.maxent.choice.named import Spanned
from jaxdisc.methods.maxent.choice.oblique import axis_stds
from jaxdisc.methods.maxent.choice.rotation import follow
from jaxdisc.methods.maxent.placer import Placer, free_axes
from jaxdisc.processes.markov import MarkovProcess


def rule_spans(system: MarkovProcess, shape: tuple[int, ...], moments: int) -> list[tuple[Array, Array]]:
    """The spans below and above that the process gives each free axis in closed form, held fixed."""
    fixed = lax.stop_gradient(system)
    return [fixed.auto_spans(k, shape, moments) for k in free_axes(system)]


class ByRule(Spanned):
    """The automatic grid of a process that is not rotated, which needs no search."""

    def nodes(self, system: Any, moments: int) -> list[Nodes]:
        pairs = zip(free_axes(system), self.spans, rule_spans(system, self.shape, moments), strict=True)
        return [system.auto_nodes(k, self.shape[k], *(own if x is None else (x, x))) for k, x, own in pairs]


class Grid(Placer):
    """A choice of grid, to pass back to `jd.maxent` as `grid=`. `jd.fit_grid` makes it.

    It is stated relative to the process, so when the parameters change the nodes move with them, and
    the chain is a smooth function of the parameters.

    Attributes:
        shape: The number of points on each axis.
        spans: `(axes, 2)`, how far each axis reaches below and above its mean, in its unconditional
            standard deviations. Lags and given chains have no row.
        rotation: For a VAR, the axes as columns, in the space where its shocks are independent.
        oblique: Whether those axes are eigenvectors and not at right angles.
    """

    data: ClassVar[tuple[str, ...]] = ("spans", "rotation")
    static: ClassVar[tuple[str, ...]] = ("shape", "oblique")

    def __init__(self, shape: tuple[int, ...], spans: Array, rotation: Array | None = None) -> None:
        self.shape, self.spans, self.rotation, self.oblique = shape, spans, rotation, False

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
        spans, above = self.spans.astype(system.dtype), 0 if self.symmetric else 1
        return [
            system.auto_nodes(k, self.shape[k], spans[i, 0], spans[i, above])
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
        self.zeros, self.reach = zeros, reach

    def _basis(self, system: Any) -> Array:
        return follow(super()._basis(system), system.coefs, self.zeros)


class Undecided(Grid):
    """A grid that was fitted under tracing, where `oblique` is not known yet."""

    data = (*Grid.data, "oblique")
    static = ("shape",)

    def __init__(self, grid: Grid, oblique: Array) -> None:
        super().__init__(grid.shape, grid.spans, grid.rotation)
        self.oblique = oblique


@program("choosing the grid")
def with_spans(grid: Grid, spans: tuple[Array | None, ...]) -> Grid:
    """The grid with the user's span on each axis that has one."""
    rows = [own if x is None else jnp.full_like(own, x) for own, x in zip(grid.spans, spans, strict=True)]
    return grid._replace(spans=jnp.stack(rows))
