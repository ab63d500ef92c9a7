"""Read the user's own grid."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdisc.base.checks import Rule, as_array, enforce, finite
from jaxdisc.processes.markov import MarkovProcess


def points_rules(grid: tuple[Array, ...] | Array) -> list[Rule]:
    """Finite points, which rise along an axis."""
    if not isinstance(grid, tuple):
        return [finite("grid", grid)]
    remedy = "must rise strictly: sort the points and remove repeats"
    return [
        rule for x in grid for rule in (finite("grid", x), Rule((jnp.diff(x) > 0).all(), "grid", x, remedy))
    ]


def own_points(process: MarkovProcess, grid: Any) -> tuple[Array, ...] | Array:
    """A tuple with the points of each free axis, or a `(J, K)` array with one state per row."""
    free, size = sum(axis.free for axis in process.axes), len(process.axes)
    points: tuple[Array, ...] | Array
    if (
        isinstance(grid, list | tuple)
        and len(grid) == free
        and all(hasattr(axis, "__len__") for axis in grid)
    ):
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
    enforce(points_rules(points))
    return points
