"""Quadrature rules: points `x_j` and weights `w_j` for which `sum_j w_j f(x_j)` approximates an integral of `f`.

The first section has the fixed rules that give a grid its nodes: even, stretched, Gaussian and Clenshaw-Curtis. Their
weights are kept in logs, so that the far nodes keep their accuracy.

The second has `adapted_rule`, for the moments of a density whose place and size are unknown. It first finds the
density, and then reaches far into its tails.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import by_precision, cholesky, dot
from jaxdisc.base.types import DType

# --- The nodes of a grid ---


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


def unit_interval(n: int, dtype: DType) -> Array:
    """`n` even points from -1 to 1, exactly symmetric."""
    return (2 * xp.arange(n, dtype=dtype) - (n - 1)) / max(n - 1, 1)


def even(low: Array, high: Array, n: int, dtype: DType) -> Nodes:
    """Even points with equal weights."""
    return Nodes((low + high) / 2 + (high - low) / 2 * unit_interval(n, dtype), xp.zeros(n, dtype))


def bent(below: Array, above: Array, bend: Array, n: int) -> Nodes:
    """Points from `-below` to `above` that are a multiple of `sinh(u)`, for even `u` out to about `bend`."""
    # The floor on the bend avoids a division by zero. The points are then as good as even.
    unit = (below + above) / 2 / xp.sinh(xp.maximum(bend, 1e-6))
    u = even(-xp.arcsinh(below / unit), xp.arcsinh(above / unit), n, unit.dtype).points
    # A node's weight is the slope of the stretch there.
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
        # The polynomials are divided by the root of their sum of squares so far, so they cannot overflow.
        before, current, log_total = carry
        center, link_before, link_after = terms
        following = ((points - center) * current - link_before * before) / link_after
        growth = 1 + following**2
        return (current * growth**-0.5, following * growth**-0.5, log_total + xp.log(growth)), None

    zero = xp.zeros_like(points)
    terms = (diagonal[:-1], xp.pad(off_diagonal, (1, 0))[:-1], off_diagonal)
    (_, _, log_total), _ = loops.scan(recur, (zero, zero + 1, zero), terms)
    return Nodes(points, -log_total)


def _symmetric(off_diagonal: Array) -> Nodes:
    """The Gaussian rule of a symmetric law, averaged with its mirror image to make it exactly symmetric."""
    rule = gauss(xp.zeros(len(off_diagonal) + 1, off_diagonal.dtype), off_diagonal)
    points = (rule.points - rule.points[::-1]) / 2
    log_weights = (rule.log_weights + rule.log_weights[::-1]) / 2
    return Nodes(points, log_weights)


def gauss_hermite(n: int, dtype: DType) -> Nodes:
    """The Gaussian rule of the standard normal law. Its weights sum to one."""
    return _symmetric(xp.sqrt(xp.arange(1, n, dtype=dtype)))


def gauss_legendre(n: int, dtype: DType) -> Nodes:
    """The Gaussian rule of the uniform law on [-1, 1]. Its weights sum to one."""
    k = xp.arange(1, n, dtype=dtype)
    return _symmetric(k / xp.sqrt(4 * k**2 - 1))


def clenshaw_curtis(n: int, dtype: DType) -> Nodes:
    """The rule on the extrema of a Chebyshev polynomial, for the uniform law on [-1, 1]."""
    angles = math.pi * xp.arange(n, dtype=dtype) / (n - 1)
    k = xp.arange(1, (n - 1) // 2 + 1, dtype=dtype)[:, None]
    coefficients = xp.where(2 * k == n - 1, 1, 2) / (4 * k**2 - 1)
    series = (coefficients * xp.cos(2 * k * angles[None])).sum(0)
    two_at_ends = xp.pad(xp.ones(n - 2, dtype), 1, constant_values=2)
    weights = (1 - series) / (n - 1) / two_at_ends
    # The points are `-cos(angles)`, written as sines so that they are exactly symmetric.
    points = xp.sin(math.pi / 2 * unit_interval(n, dtype))
    return Nodes(points, xp.log(weights))


def tensor(axes: Sequence[Nodes]) -> Nodes:
    """All combinations of the axes' nodes, as points of shape `(J, K)`. The last axis runs fastest."""
    coordinates = xp.meshgrid(*(axis.points for axis in axes), indexing="ij")
    log_weights = xp.meshgrid(*(axis.log_weights for axis in axes), indexing="ij")
    points = xp.stack([x.reshape(-1) for x in coordinates], axis=1)
    return Nodes(points, reduce(xp.add, log_weights).reshape(-1))


# --- A rule that adapts to a density ---

# Points per axis, by the number of variables. With more variables, an axis has the fewest.
_POINTS = {1: 417, 2: 81}
_FEWEST_POINTS = 33
# The lower and the upper bound of each variable.
Support = tuple[tuple[float, float], ...]


class Rule(NamedTuple):
    """Points `(Q, K)` with the probability of each, and which of them form the rule's outer rim."""

    points: Array
    weights: Array
    rim: Array

    def mean(self, values: Array) -> Array:
        """The mean of values of shape `(Q, L)`, or NaN where the rim holds so much that it diverges."""
        values = jnp.where(self.weights[:, None] > 0, values, 0)
        contributions = lax.stop_gradient(self.weights[:, None] * jnp.abs(values))
        from_rim = jnp.where(self.rim[:, None], contributions, 0).sum(0)
        diverges = from_rim > 1e-3 * contributions.sum(0)
        return jnp.where(diverges, jnp.nan, dot(self.weights, values))


def _onto(support: tuple[float, float], u: Array) -> tuple[Array, Array]:
    """Map the line onto an interval. Returns the point and the log of the map's slope, up to a constant."""
    low, high = support
    if low == -jnp.inf and high == jnp.inf:
        return u, jnp.zeros_like(u)
    # Points further out than this get no weight.
    most = by_precision(u, 80, 14)
    cut = jnp.where(jnp.abs(u) > most, -jnp.inf, 0).astype(u.dtype)
    u = jnp.clip(u, -most, most)
    if high == jnp.inf:
        return low + jnp.exp(u), u + cut
    if low == -jnp.inf:
        return high - jnp.exp(u), u + cut
    point = low + (high - low) * jax.nn.sigmoid(u)
    log_slope = jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)
    return point, log_slope + cut


def adapted_rule(
    log_density: Callable[[Array], Array], support: Support, center: Array, scale: Array
) -> Rule:
    """The rule for a density of a vector, given up to a constant.

    It is the trapezoid rule after a `sinh` stretch, moved and scaled to the density in a few passes.
    `center` and `scale` are a first guess for the variables whose support is the whole line.
    """
    size = len(center)
    dtype = center.dtype
    count = _POINTS.get(size, _FEWEST_POINTS)

    # The standard rule has the points `sinh(stretch(t))` for even `t`, and the slope of that map as its weights.
    end = by_precision(center, 5.2, 4.5) if size in _POINTS else 3.2
    t = end * unit_interval(count, dtype)
    stretch = t + (t / 3) ** 5
    stretch_slope = 1 + 5 / 3 * (t / 3) ** 4
    line = Nodes(jnp.sinh(stretch), jnp.log(jnp.cosh(stretch) * stretch_slope))
    unit = tensor([line] * size)
    rim = (jnp.abs(unit.points) > line.points[-1] ** 0.85).any(1)

    def weigh(center: Array, root: Array) -> tuple[Array, Array, Array]:
        """The points `u` for this center and Cholesky root, their images in the support, and `u`'s log density."""
        u = center[None] + dot(unit.points, root.T)
        mapped = [_onto(side, u[:, k]) for k, side in enumerate(support)]
        points = jnp.stack([x for x, _ in mapped], axis=1)

        # A point that has rounded onto a bound gets no weight, and the density is read at the middle point instead.
        low, high = jnp.asarray(support, dtype).T[:, None]
        inside = ((points > low) & (points < high)).all(1)
        middle = points[len(points) // 2]
        safe = jnp.where(inside[:, None], points, middle[None])
        logs = jax.vmap(log_density)(safe) + sum(log_slope for _, log_slope in mapped)
        return u, safe, jnp.where(inside, logs, -jnp.inf)

    def refine(_: Array, guess: tuple[Array, Array]) -> tuple[Array, Array]:
        """A better center and root, from the moments that the rule finds with this guess."""
        center, root = guess
        u, _, logs = lax.stop_gradient(weigh(center, root))

        # The squared density has a mean and a variance even where the density has none. Squaring a normal density
        # halves its variance, so that is doubled again.
        weights = jax.nn.softmax(2 * logs + unit.log_weights)
        center = dot(weights, u)
        deviations = u - center[None]
        spread = 2 * dot(deviations.T, weights[:, None] * deviations)

        # A density that falls between the points is known only to within their spacing.
        squared_spacing = (end / count) ** 2 * dot(weights, 1 + (unit.points**2).sum(1))
        return center, cholesky(spread + squared_spacing * dot(root, root.T))

    whole_line = jnp.asarray([side == (-jnp.inf, jnp.inf) for side in support])
    first_center = jnp.where(whole_line, center, 0)
    first_root = jnp.diag(jnp.where(whole_line, scale, 2))
    center, root = loops.fori_loop(0, 5, refine, lax.stop_gradient((first_center, first_root)))
    _, points, logs = weigh(center, root)
    return Rule(points, jax.nn.softmax(logs + unit.log_weights), rim)
