"""The user's own points."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdisc.base.checks import Rule, as_array, finite
from jaxdisc.grids import quadrature
from jaxdisc.grids.quadrature import Nodes
from jaxdisc.methods.maxent.nodes.spec import GridSpec, free_axes
from jaxdisc.processes.markov import MarkovProcess


class OwnAxes(GridSpec):
    """The user's points on each free axis."""

    data = ("points",)
    static = ("shape",)

    def __init__(self, shape: tuple[int, ...], points: tuple[Array, ...]) -> None:
        self.shape, self.points = shape, points

    def rules(self) -> Iterable[Rule]:
        remedy = "must rise strictly: sort the points and remove repeats"
        for x in self.points:
            yield from (finite("grid", x), Rule((x[1:] > x[:-1]).all(), "grid", x, remedy))

    def is_joint(self, process: MarkovProcess) -> bool:
        return super().is_joint(process) or not process.accepts_axis_points()

    def nodes(self, system: Any, moments: int) -> list[Nodes]:
        pairs = zip(free_axes(system), self.points, strict=True)
        return [quadrature.cells(system.from_points(k, x)) for k, x in pairs]

    def states(self, process: MarkovProcess, moments: int) -> Nodes:
        return quadrature.tensor([quadrature.cells(x) for x in self.points])


class OwnStates(GridSpec):
    """The user's states, one to a row."""

    data = ("points",)
    static = ("shape",)

    def __init__(self, points: Array) -> None:
        self.shape, self.points = (len(points),), points

    def rules(self) -> Iterable[Rule]:
        return [finite("grid", self.points)]

    def is_joint(self, process: MarkovProcess) -> bool:
        return True

    def states(self, process: MarkovProcess, moments: int) -> Nodes:
        return Nodes(self.points, jnp.zeros(len(self.points), self.points.dtype))


def own_points(process: MarkovProcess, grid: Any) -> tuple[Array, ...] | Array:
    """A tuple with the points of each free axis, or a `(J, K)` array with one state per row."""
    free, size = sum(axis.free for axis in process.axes), len(process.axes)
    points: tuple[Array, ...] | Array
    if isinstance(grid, list | tuple) and len(grid) == free and all(hasattr(x, "__len__") for x in grid):
        points = tuple(as_array("grid", axis, process.dtype) for axis in grid)
    else:
        array = as_array("grid", grid, process.dtype)
        if array.ndim == 1 or array.shape[1:] == (1,):
            points = (array.reshape(-1),) * free
        elif array.shape[1:] == (size,):
            points = array
        else:
            points = tuple(array) if array.ndim else ()
    if isinstance(points, tuple) and (len(points) != free or any(axis.ndim != 1 for axis in points)):
        raise ValueError(
            f"grid does not fit a process with {size} state variables: pass a grid's name, a list with "
            f"{free} arrays of points, or an array of shape (J, {size}) with one state per row."
        )
    return points
