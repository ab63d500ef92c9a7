"""The nearest state to a point, whatever the units."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.checks import as_array, is_traced
from jaxdisc.base.linalg import cholesky, dot, solve_lower
from jaxdisc.base.programs import program

# How many distances are held at once.
_BLOCK = 2**20


def whitened(states: Array, points: Array) -> tuple[Array, Array]:
    """Both, as columns, in the coordinates in which the states are uncorrelated and equally spread."""
    center, variance = states.mean(0, keepdims=True), states.var(0, keepdims=True)
    std = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    states, points = (jnp.where(variance > 0, (x - center) / std, 0 * x) for x in (states, points))
    root = cholesky(dot(states.T, states) / len(states) + 1e-5 * jnp.eye(std.size, dtype=states.dtype))
    return solve_lower(root, states.T), solve_lower(root, points.T)


@program("finding the nearest states", static=1)
def _nearest(labels: tuple[int, ...], states: Array, points: Array) -> Array:
    others = [k for k in range(states.shape[1]) if k not in labels]
    # Labels, such as an age, are matched first.
    groups = [whitened(states[:, list(x)], points[:, list(x)]) for x in (labels, others) if x]

    def one(point: list[Array]) -> Array:
        distance = jnp.zeros(len(states), states.dtype)
        for (grid, _), x in zip(groups, point, strict=True):
            distance = jnp.where(distance <= distance.min(), ((grid - x[:, None]) ** 2).sum(0), jnp.inf)
        return distance.argmin().astype(jnp.int32)

    batch = min(max(_BLOCK // states.size, 1), len(points))
    found = lax.map(one, [x.T for _, x in groups], batch_size=batch)
    return jnp.where(jnp.isfinite(points).all(1) & ~jnp.isnan(states[0, 0]), found, -1)


def index(states: Array, labels: tuple[int, ...], x: Any) -> Array:
    """For each point of `x`, the nearest of the states. `labels` are the columns that must agree first."""
    points, own = as_array("x", x, states.dtype), states.shape[1:]
    if own and points.shape[-1:] != own:
        raise ValueError(
            f"x has shape {points.shape}: its last dimension must be the {own[0]} state variables."
        )
    if not is_traced(points) and not jnp.isfinite(points).all():
        raise ValueError("x holds NaN or infinity, which is near no state: leave those points out.")
    shape, states = points.shape[: points.ndim - len(own)], states.reshape(len(states), -1)
    if not points.size:
        return jnp.zeros(shape, jnp.int32)
    return _nearest(labels, *lax.stop_gradient((states, points.reshape(-1, states.shape[1])))).reshape(shape)
