"""A quadrature rule that finds a density of unknown place and size, and reaches far into its tails."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import by_precision, cholesky, dot

# --- Quadrature rules, with weights in logs so that the far nodes keep their accuracy.


class Nodes(NamedTuple):
    """The points of one axis, in rising order.

    Attributes:
        points: The nodes.
        log_weights: A row's prior is the conditional density times these weights.
        edges: If given, the boundaries between cells, and the prior is the probability of each cell.
        geometric_ends: Unless it is `None`, a row near an end has no more variance than a geometric law from that end.
            It is a mark with no entries, so that it is known under `jit`.
    """

    points: Array
    log_weights: Array
    edges: Array | None = None
    geometric_ends: tuple[()] | None = None


def unit_interval(n: int, dtype: Any) -> Array:
    """`n` even points from -1 to 1, exactly symmetric."""
    return (2 * xp.arange(n, dtype=dtype) - (n - 1)) / max(n - 1, 1)


def even(low: Array, high: Array, n: int, dtype: Any) -> Nodes:
    """Even points with equal weights."""
    return Nodes((low + high) / 2 + (high - low) / 2 * unit_interval(n, dtype), xp.zeros(n, dtype))


def bent(below: Array, above: Array, bend: Array, n: int) -> Nodes:
    """Points from `-below` to `above` that are a multiple of `sinh(u)`, for even `u` out to about `bend`."""
    unit = (below + above) / 2 / xp.sinh(xp.maximum(bend, 1e-6))
    u = even(-xp.arcsinh(below / unit), xp.arcsinh(above / unit), n, unit.dtype).points
    return Nodes(unit * xp.sinh(u), xp.log(xp.cosh(u)))


def midpoints(points: Array) -> Array:
    """The boundaries between the cells around sorted points."""
    return (points[1:] + points[:-1]) / 2


def cells(points: Array) -> Nodes:
    """Any sorted points, each weighted by the width of its cell."""
    gaps = xp.diff(points)
    widths = xp.concatenate([gaps[:1], midpoints(gaps), gaps[-1:]])
    return Nodes(points, xp.log(widths / widths.mean()))


def gauss(diagonal: Array, off_diagonal: Array) -> Nodes:
    """The Gaussian rule of a probability law, from the recurrence of its orthonormal polynomials.

    Nodes are the eigenvalues of the Jacobi matrix. Weights are `1 / sum_k p_k(node)^2`, which unlike
    the eigenvectors is accurate for weights far below machine epsilon.
    """
    jacobi = xp.diag(diagonal) + xp.diag(off_diagonal, 1) + xp.diag(off_diagonal, -1)
    points = xp.linalg.eigvalsh(jacobi)

    def recur(carry: tuple[Array, Array, Array], terms: tuple[Array, Array, Array]) -> tuple[tuple, None]:
        before, current, log_total = carry
        following = ((points - terms[0]) * current - terms[1] * before) / terms[2]
        growth = 1 + following**2
        return (current * growth**-0.5, following * growth**-0.5, log_total + xp.log(growth)), None

    zero = xp.zeros_like(points)
    terms = (diagonal[:-1], xp.pad(off_diagonal, (1, 0))[:-1], off_diagonal)
    return Nodes(points, -loops.scan(recur, (zero, zero + 1, zero), terms)[0][2])


def _symmetric(off_diagonal: Array) -> Nodes:
    rule = gauss(xp.zeros(len(off_diagonal) + 1, off_diagonal.dtype), off_diagonal)
    return Nodes((rule.points - rule.points[::-1]) / 2, (rule.log_weights + rule.log_weights[::-1]) / 2)


def gauss_hermite(n: int, dtype: Any) -> Nodes:
    """The Gaussian rule of the standard normal law. Its weights sum to one."""
    return _symmetric(xp.sqrt(xp.arange(1, n, dtype=dtype)))


def gauss_legendre(n: int, dtype: Any) -> Nodes:
    """The Gaussian rule of the uniform law on [-1, 1]. Its weights sum to one."""
    k = xp.arange(1, n, dtype=dtype)
    return _symmetric(k / xp.sqrt(4 * k**2 - 1))


def clenshaw_curtis(n: int, dtype: Any) -> Nodes:
    """The rule on the extrema of a Chebyshev polynomial, for the uniform law on [-1, 1]."""
    angles = math.pi * xp.arange(n, dtype=dtype) / (n - 1)
    k = xp.arange(1, (n - 1) // 2 + 1, dtype=dtype)[:, None]
    series = (xp.where(2 * k == n - 1, 1, 2) / (4 * k**2 - 1) * xp.cos(2 * k * angles[None])).sum(0)
    weights = (1 - series) / (n - 1) / xp.pad(xp.ones(n - 2, dtype), 1, constant_values=2)
    return Nodes(xp.sin(math.pi / 2 * unit_interval(n, dtype)), xp.log(weights))


def tensor(axes: Sequence[Nodes]) -> Nodes:
    """All combinations of the axes' nodes, as points of shape `(J, K)`. The last axis runs fastest."""
    points = xp.meshgrid(*(axis.points for axis in axes), indexing="ij")
    weights = xp.meshgrid(*(axis.log_weights for axis in axes), indexing="ij")
    return Nodes(xp.stack([x.reshape(-1) for x in points], axis=1), reduce(xp.add, weights).reshape(-1))


# --- A quadrature rule that finds a density of unknown place and size, and reaches far into its tails.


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
