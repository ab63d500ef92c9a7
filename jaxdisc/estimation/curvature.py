"""The standard errors of maximum likelihood, from the curvature of the loss.

Where a grid's nodes move with the parameters and the data stay put, the log-likelihood has a ripple. The ripple is
low but short, so it can dominate the Hessian. Differences over a standard error average a slight one away. A deep
one holds the estimate in a trough that looks smooth from inside, so only the filter's own measure of it shows it.
"""

from collections.abc import Callable
from itertools import combinations, pairwise
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxdisc.base.errors import ConvergenceWarning, warn
from jaxdisc.base.linalg import cholesky, diagonal, dot, epsilon, solve_lower
from jaxdisc.base.progress import waiting
from jaxdisc.base.tracing import unchecked
from jaxdisc.estimation.parameters import Parametrization
from jaxdisc.estimation.plain_call import have_same_nodes, observe

# The share by which the standard errors from differences may differ from the Hessian's.
_AGREEMENT = 0.05
# Heights of the ripple, in units of log-likelihood. On AR(1)s with noise, differences began to miss standard errors
# that were 20% off above the first, and none was 1% off below the second.
_DEEP, _SLIGHT = 3e-3, 1e-6
_REMEDY = "hold the nodes still with jd.fit_grid(..., fixed=True), and estimate again"


def _second_differences(loss: Callable[[Array], Array], point: Array, steps: Array) -> Array:
    """The Hessian in the basis of the rows of `steps`, from values of the loss that far away."""
    middle, size = float(loss(point)), len(steps)

    def bend(step: Array) -> float:
        return float(loss(point + step)) + float(loss(point - step)) - 2 * middle

    found = [[0.0] * size for _ in range(size)]
    for i in range(size):
        found[i][i] = bend(steps[i])
    for i, j in combinations(range(size), 2):
        # Scaled like this, the diagonal steps are as long as the others.
        along, across = (bend((steps[i] + sign * steps[j]) / 2**0.5) for sign in (1, -1))
        found[i][j] = found[j][i] = (along - across) / 2
    return jnp.asarray(found, point.dtype)


def unit_steps(hessian: Array, directions: Array) -> Array | None:
    """Rows that are uncorrelated steps of one standard error, or `None` if the loss does not curve up."""
    hessian = dot(directions, hessian, directions.T)
    root = cholesky(hessian)
    curves_up = (diagonal(root) ** 2 > 1000 * epsilon(hessian) * diagonal(hessian)).all()
    return solve_lower(root, directions) if curves_up else None


def is_rippled(
    loss: Callable[[Array], Array], point: Array, steps: Array, slopes: Array, height: float | None
) -> bool:
    """Whether a ripple of this height, if it is known, spoils the standard errors of `unit_steps`."""
    if height is not None and height > _DEEP:
        return True
    moves = dot(steps, slopes.T)
    errors = jnp.linalg.norm(moves, axis=0)
    allowed = _AGREEMENT + 16 * epsilon(point) * abs(float(loss(point)))
    lengths = (0.5, 1) if height is not None and height < _SLIGHT else (0.5, 1, 2)
    curvatures = [_second_differences(loss, point, length * steps) / length**2 for length in lengths]
    for near, far in pairwise(curvatures):
        # Differences of a smooth loss err by the square of the step, which this extrapolation removes.
        curvature = (4 * near - far) / 3
        others = jnp.linalg.norm(solve_lower(cholesky(curvature), moves), axis=0)
        if jnp.isfinite(curvature).all() and not (jnp.abs(errors - others) <= allowed * others).all():
            return True
    return False


def likelihood_errors(
    function: Callable[[Any], Any], loss: Callable[[Array], Array], space: Parametrization, point: Array
) -> Any:
    """The delta method, from the Hessian in the unconstrained vector."""
    with unchecked():
        params = space.to_params(point)
        slopes, directions = space.tangents(point)
        with waiting("differentiating the loss twice"):
            steps = unit_steps(jax.jit(jax.hessian(loss))(point), directions)
        # Unequal shifts move the shares of a simplex too.
        shift = 1e-2 / jnp.arange(1, len(point) + 1, dtype=point.dtype) ** 0.5
        here = observe(function, params)
        may_move = here.nodes is None or not have_same_nodes(
            here, observe(function, space.to_params(point + shift))
        )
        if steps is None:
            raise ValueError(
                "The loss is flat or curves down in some direction, so there are no standard errors: a parameter may "
                "not be identified, or be at a bound. Hold it with fixed=."
                + f" If a filter's grid moves with the parameters, {_REMEDY}."
                * may_move
            )
        with waiting("checking the curvature"):
            rippled = may_move and is_rippled(loss, point, steps, slopes, here.ripple)
    if rippled:
        warn(
            "These standard errors may be far off, since the loss ripples around the estimate. A likelihood does when "
            f"its grid moves with the parameters: {_REMEDY}.",
            ConvergenceWarning,
        )
    return ravel_pytree(params)[1](jnp.linalg.norm(dot(steps, slopes.T), axis=0))
