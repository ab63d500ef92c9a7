"""`Cloud`, the kind of grid behind `grid="cloud"`: choosing one for a concrete VAR, and the chain on it."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxdisc.base.checks import is_traced, whole
from jaxdisc.base.limits import block_elements, largest, require_room
from jaxdisc.base.programs import on_host
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import checked_mesh
from jaxdisc.methods.cloud.placing import Points, place
from jaxdisc.methods.cloud.review import (
    FEWEST_STATES,
    cloud_bytes,
    cloud_obstacle,
    cloud_shortfall,
    outgrown,
    reduced,
    unfelt_lags,
)
from jaxdisc.methods.cloud.rows import Misses, build_cloud, whitened
from jaxdisc.methods.maxent.reduction import Reduction, judged
from jaxdisc.methods.maxent.scattered import ScatteredGrid
from jaxdisc.processes.forecasts import by_lag, forecast_law
from jaxdisc.processes.markov import MarkovProcess
from jaxdisc.processes.var import VAR


class Cloud(ScatteredGrid):
    """A pinned point cloud."""

    data = ("_directions", "_points", "_ridge", "_process")
    static = ("shape", "_lags", "_announced", "_structure")
    name = "cloud"
    noun = "a cloud"
    default_states = 20_000

    def __init__(self, process: VAR, reduction: Reduction, points: Points) -> None:
        self.shape = (2 * len(points.points),)
        self._lags = len(process.axes) // len(process.cov)
        self._structure = None
        self._directions = reduction.directions
        self._announced = float(reduction.announced)
        self._points = points
        self._process = process
        # The ridges on the means and on the second moments. The less room a row has, the less it can be asked to match.
        crowding = 1 / max(reduction.room, reduction.room**2)
        penalty = min(max(0.016 * crowding, 5e-4), 0.15)
        self._ridge = np.array([penalty, penalty + 0.045], points.points.dtype)

    def __repr__(self) -> str:
        return f"Grid(cloud, {self.shape[0]:,} states in {len(self._directions)} dimensions)"

    @classmethod
    def obstacle(cls, process: MarkovProcess) -> str | None:
        return cloud_obstacle(process)

    @classmethod
    def pinned(cls, process: Any, max_states: int | None) -> tuple[Any, str | None]:
        cloud, reduction = choose_cloud(process, max_states)
        return cloud, cloud_shortfall(process, cloud.shape[0], reduction) or unfelt_lags(process, reduction)

    @classmethod
    def fresh_chain(cls, process: Any, max_states: int | None, mesh: Mesh | None) -> tuple[Chain, str | None]:
        cloud, reduction = choose_cloud(process, max_states, mesh)
        chain, misses = cloud_chain(process, cloud, mesh)
        return chain, cloud_shortfall(process, chain.n_states, reduction, misses)

    def chain(self, process: Any, mesh: Mesh | None) -> tuple[Chain, str | None]:
        chain, misses = cloud_chain(process, self, mesh)
        if misses is None:
            return chain, None
        directions, *processes = jax.device_get((self._directions, self._process, process))
        before, now = (on_host(judged, x, self.shape[0], directions, self._announced) for x in processes)
        change = np.subtract(*(on_host(_reduced_coefs, x, directions, self._announced) for x in processes))
        doubt = outgrown(before, now, np.abs(change).max() > 1e-3, misses)
        return chain, doubt or cloud_shortfall(process, chain.n_states, None, misses)


def _reduced_coefs(process: VAR, directions: Array, announced: float) -> Array:
    """The `A` of a concrete VAR, in float64."""
    coefs = by_lag(process.coefs).astype(float)
    return whitened(*forecast_law(coefs, process.cov.astype(float), announced), directions.astype(float))[0]


def _fit_cloud(process: VAR, reduction: Reduction, n_states: int) -> Cloud:
    """The cloud of a concrete VAR, with an even number of states."""
    coefs = on_host(_reduced_coefs, jax.device_get(process), reduction.directions, reduction.announced)
    half = place(coefs, n_states, reduction.room)
    dtype = process.dtype
    half = half._replace(points=half.points.astype(dtype), law=half.law.astype(dtype))
    return Cloud(process, reduction._replace(directions=reduction.directions.astype(dtype)), half)


def choose_cloud(process: Any, max_states: int | None, mesh: Mesh | None = None) -> tuple[Cloud, Reduction]:
    """The cloud of a concrete process, with the reduction behind it."""
    Cloud.require(process)
    # States come in mirrored pairs, so an odd number is rounded down.
    n_states = whole("max_states", max_states, FEWEST_STATES, " for a cloud") // 2 * 2
    process.check()

    def fitting(room: float) -> str:
        most = largest(lambda count: cloud_bytes(process, count, mesh) <= room, min(n_states, 2**31 - 1))
        return f"max_states={most} would fit." if most >= FEWEST_STATES else "No cloud would fit."

    require_room(n_states, cloud_bytes(process, n_states, mesh), "max_states", fitting)
    reduction = reduced(process, n_states)
    return _fit_cloud(process, reduction, n_states), reduction


def cloud_chain(var: Any, cloud: Cloud, mesh: Mesh | None) -> tuple[Chain, Misses | None]:
    """The chain on a cloud, and what its rows fall short by, unless that is traced."""
    Cloud.require(var)
    lags = len(var.axes) // len(var.cov)
    if lags != cloud._lags or len(var.axes) != cloud._directions.shape[1]:
        raise ValueError(f"grid={cloud!r} was fitted to a VAR of another size: call jd.fit_grid on this one.")
    chain, misses = build_cloud(checked_mesh(mesh), block_elements(), var, cloud)
    if is_traced(misses):
        return chain, None
    if math.isnan(jax.block_until_ready(misses).average):
        var.check()
        raise ValueError(
            "The cloud's rows are NaN, since it has too few points for so persistent a VAR, or was fitted to a very "
            "different one: raise max_states, use float64, or call jd.fit_grid on this process."
        )
    return chain, Misses(*map(float, misses))
