"""A quadrature rule that finds a density of unknown place and size, and reaches far into its tails."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.linalg import by_precision, cholesky, dot
from jaxdisc.grids.quadrature import Nodes, tensor, unit_interval

# Points per axis, by the number of variables.
_POINTS = {1: 417, 2: 81}
_FEWEST_POINTS = 33
Support = tuple[tuple[float, float], ...]


class Rule(NamedTuple):
    """Points `(Q, K)` with the probability of each, and which of them form the rule's outer rim."""

    points: Array
    weights: Array
    rim: Array

    def mean(self, values: Array) -> Array:
        """The mean of values of shape `(Q, L)`, or NaN where the rim holds so much that it diverges."""
        values = jnp.where(self.weights[:, None] > 0, values, 0)
        sizes = lax.stop_gradient(self.weights[:, None] * jnp.abs(values))
        diverges = jnp.where(self.rim[:, None], sizes, 0).sum(0) > 1e-3 * sizes.sum(0)
        return jnp.where(diverges, jnp.nan, dot(self.weights, values))


def _onto(support: tuple[float, float], u: Array) -> tuple[Array, Array]:
    """Map the line onto an interval. Returns the point and the log of the map's slope."""
    low, high = support
    if low == -jnp.inf and high == jnp.inf:
        return u, jnp.zeros_like(u)
    most = by_precision(u, 80, 14)
    cut = jnp.where(jnp.abs(u) > most, -jnp.inf, 0).astype(u.dtype)
    u = jnp.clip(u, -most, most)
    if high == jnp.inf or low == -jnp.inf:
        return (low + jnp.exp(u) if high == jnp.inf else high - jnp.exp(u)), u + cut
    return low + (high - low) * jax.nn.sigmoid(u), jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u) + cut


def adapted_rule(
    log_density: Callable[[Array], Array], support: Support, center: Array, scale: Array
) -> Rule:
    """The rule for a density of a vector, given up to a constant.

    It is the trapezoid rule after a `sinh` stretch, moved and scaled to the density in a few passes.
    `center` and `scale` are a first guess for the variables whose support is the whole line.
    """
    size, dtype = len(center), center.dtype
    count = _POINTS.get(size, _FEWEST_POINTS)
    end = by_precision(center, 5.2, 4.5) if size in _POINTS else 3.2
    t = end * unit_interval(count, dtype)
    stretch = t + (t / 3) ** 5
    line = Nodes(jnp.sinh(stretch), jnp.log(jnp.cosh(stretch) * (1 + 5 / 3 * (t / 3) ** 4)))
    unit = tensor([line] * size)
    rim = (jnp.abs(unit.points) > line.points[-1] ** 0.85).any(1)

    def weigh(center: Array, root: Array) -> tuple[Array, Array, Array]:
        u = center[None] + dot(unit.points, root.T)
        mapped = [_onto(side, u[:, k]) for k, side in enumerate(support)]
        points = jnp.stack([x for x, _ in mapped], axis=1)
        low, high = jnp.asarray(support, dtype).T[:, None]
        inside = ((points > low) & (points < high)).all(1)
        safe = jnp.where(inside[:, None], points, points[len(points) // 2][None])
        logs = jax.vmap(log_density)(safe) + sum(slope for _, slope in mapped)
        return u, safe, jnp.where(inside, logs, -jnp.inf)

    def refine(_: Array, guess: tuple[Array, Array]) -> tuple[Array, Array]:
        # The squared density has a mean and a variance even where the density has none.
        u, _, logs = lax.stop_gradient(weigh(*guess))
        weights = jax.nn.softmax(2 * logs + unit.log_weights)
        center = dot(weights, u)
        spread = 2 * dot((u - center[None]).T, weights[:, None] * (u - center[None]))
        # A density that falls between the points is known only to within their spacing.
        spacing = (end / count) ** 2 * dot(weights, 1 + (unit.points**2).sum(1))
        return center, cholesky(spread + spacing * dot(guess[1], guess[1].T))

    whole_line = jnp.asarray([side == (-jnp.inf, jnp.inf) for side in support])
    guess = lax.stop_gradient((jnp.where(whole_line, center, 0), jnp.diag(jnp.where(whole_line, scale, 2))))
    _, points, logs = weigh(*loops.fori_loop(0, 5, refine, guess))
    return Rule(points, jax.nn.softmax(logs + unit.log_weights), rim)
