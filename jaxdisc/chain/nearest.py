"""The nearest state to a point, whatever the units.

A plain distance would depend on the units of the variables. So the distance from `x` to the state `s` is

    (x - s)' inv(C) (x - s),

where `C` is the covariance of the states, all weighted equally. Labels, such as an age or a regime, are matched first,
and the other variables only break the ties.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.checks import as_array, is_traced
from jaxdisc.base.linalg import cholesky, dot, solve_lower
from jaxdisc.base.programs import program
from jaxdisc.base.types import Numbers

# How many distances are held at once.
_BLOCK = 2**20


def whitened(states: Array, points: Array) -> tuple[Array, Array]:
    """The states and the points, as columns, in coordinates that make the states uncorrelated and equally spread."""
    center = states.mean(0, keepdims=True)
    variance = states.var(0, keepdims=True)
    std = jnp.sqrt(jnp.where(variance > 0, variance, 1))

    def standardized(x: Array) -> Array:
        # A variable that is the same in every state adds nothing to the distance.
        return jnp.where(variance > 0, (x - center) / std, 0 * x)

    states, points = standardized(states), standardized(points)
    correlation = dot(states.T, states) / len(states)
    # The ridge keeps the matrix positive definite if some variables are constant or collinear.
    root = cholesky(correlation + 1e-5 * jnp.eye(std.size, dtype=states.dtype))
    return solve_lower(root, states.T), solve_lower(root, points.T)


@program(static=1)
def _nearest(labels: tuple[int, ...], states: Array, points: Array) -> Array:
    """The index of the state nearest to each row of `points`, or -1 for a point or a chain that is invalid."""
    others = [k for k in range(states.shape[1]) if k not in labels]
    # Labels, such as an age, are matched first.
    column_groups = [list(columns) for columns in (labels, others) if columns]
    groups = [whitened(states[:, columns], points[:, columns]) for columns in column_groups]

    def one(point: list[Array]) -> Array:
        distance = jnp.zeros(len(states), states.dtype)
        for (grid, _), x in zip(groups, point, strict=True):
            still_nearest = distance <= distance.min()
            distance = jnp.where(still_nearest, ((grid - x[:, None]) ** 2).sum(0), jnp.inf)
        return distance.argmin().astype(jnp.int32)

    batch = min(max(_BLOCK // states.size, 1), len(points))
    found = lax.map(one, [x.T for _, x in groups], batch_size=batch)
    valid = jnp.isfinite(points).all(1) & ~jnp.isnan(states[0, 0])
    return jnp.where(valid, found, -1)


def index(states: Array, labels: tuple[int, ...], x: Numbers) -> Array:
    """For each point of `x`, the nearest of the states. `labels` are the columns that must agree first."""
    points = as_array("x", x, states.dtype)
    state_shape = states.shape[1:]
    if state_shape and points.shape[-1:] != state_shape:
        raise ValueError(
            f"x has shape {points.shape}: its last dimension must be the {state_shape[0]} state variables."
        )
    if not is_traced(points) and not jnp.isfinite(points).all():
        raise ValueError("x holds NaN or infinity, which is near no state: leave those points out.")
    shape = points.shape[: points.ndim - len(state_shape)]
    states = states.reshape(len(states), -1)
    if not points.size:
        return jnp.zeros(shape, jnp.int32)
    points = points.reshape(-1, states.shape[1])
    states, points = lax.stop_gradient((states, points))
    return _nearest(labels, states, points).reshape(shape)
