"""Quadrature rules, with weights in logs so that the far nodes keep their accuracy."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp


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
