"""A grid whose nodes stay where they are, in the user's units, when the parameters move.

A likelihood needs that. On nodes that slide past the data, the filter's small errors rise and fall with the parameters,
and those ripples can double the curvature from which standard errors come.
"""

from typing import Any

from jax import Array

from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import solve
from jaxdisc.base.programs import program
from jaxdisc.grids.quadrature import Nodes
from jaxdisc.methods.maxent.grid import Grid, free_axes
from jaxdisc.processes.by_variable import ByVariable, in_turn
from jaxdisc.processes.linear import is_rotatable, prepared
from jaxdisc.processes.markov import MarkovProcess, system_of
from jaxdisc.processes.var import VAR


class FixedGrid(Grid):
    """The result of `jd.fit_grid(..., fixed=True)`. Its `spans` and `rotation` describe it where it was pinned.

    A VAR keeps its rotated axes. Its shocks are independent along them only at that point, so the axes are drawn in
    turn, as on a product grid.
    """

    data = (*Grid.data, "_nodes", "_frame")  # type: ignore[assignment]
    symmetric = False
    # Each free axis's nodes in the user's units, or in those of a VAR's axes, which are the columns of `_frame`.
    _nodes: list[Nodes]
    _frame: Array | None

    def __repr__(self) -> str:
        return f"Grid(shape={self.shape}, fixed=True)"

    def system(self, process: MarkovProcess) -> Any:
        return system_of(process)

    def nodes(self, system: Any, moments: int) -> list[Nodes]:
        def on_axis(k: int, own: Nodes) -> Nodes:
            points, log_weights = (x.astype(system.dtype) for x in own[:2])
            return own._replace(points=system.from_points(k, points), log_weights=log_weights)

        return list(map(on_axis, free_axes(system), self._nodes))


def require_fixable(process: MarkovProcess, grid: str) -> None:
    """Refuse a grid that cannot be held still."""
    if grid == "cloud":
        raise ValueError("fixed=True cannot hold a cloud's points still: leave it out, or use a tensor grid.")
    is_full_rank = isinstance(process, VAR) and process.gaussian
    if not is_full_rank and (is_rotatable(process) or not process.accepts_axis_points()):
        raise ValueError(
            f"fixed=True cannot hold the nodes of this {type(process).__name__} still, since its axes turn with its "
            "parameters: leave it out. It takes an AR, a VAR whose cov has full rank, and stochastic volatility."
        )


def _in_own_units(system: Any, k: int, nodes: Nodes) -> Nodes:
    """The nodes that `from_points` takes to these. That map is affine, and a second pass removes its rounding."""
    points = 0 * nodes.points
    for _ in range(2):
        found = system.from_points(k, points)
        step = xp.maximum(xp.abs(points).max(), 1)
        points = points + (nodes.points - found) * step / (system.from_points(k, points + step) - found)
    return nodes._replace(points=points)


@program("choosing the grid", static=1, host=lambda _, process, __: process._is_own)
def _held(moments: int, process: MarkovProcess, grid: Grid) -> tuple[list[Nodes], Array | None]:
    system = grid.system(process)
    nodes = grid.nodes(system, moments)
    if not is_rotatable(process):
        return [_in_own_units(system, k, x) for k, x in zip(free_axes(system), nodes, strict=True)], None
    origin = solve(system.transform, system.mean)
    return [x._replace(points=x.points + origin[k]) for k, x in enumerate(nodes)], system.transform


def held_still(process: MarkovProcess, grid: Grid, moments: int) -> FixedGrid:
    """The grid that was chosen for this process, with its nodes fixed."""
    nodes, frame = _held(moments, prepared(process), grid)
    if not all(bool((abs(x.points) < float("inf")).all()) for x in nodes):
        raise ValueError(
            "fixed=True needs every shock to be on where the grid is pinned: pass a positive variance."
        )
    fixed = FixedGrid.__new__(FixedGrid)
    vars(fixed).update(vars(grid), _nodes=nodes, _frame=frame, reach=None, _zeros=None)
    if isinstance(process, ByVariable):
        fixed._given = tuple(axis.given for axis in process.axes)
    elif frame is not None:
        fixed._given = in_turn(process)
    return fixed
