"""The grids of the papers, on one axis."""

import math
from typing import Any, NamedTuple

from jax import Array

from jaxdisc.base.arrays import xp
from jaxdisc.grids import quadrature
from jaxdisc.grids.quadrature import Nodes

ON_INTERVAL = ("even", "gauss-legendre", "clenshaw-curtis")
NAMES = ("even", "quantile", "gauss-hermite", "gauss-legendre", "clenshaw-curtis")


class Scales(NamedTuple):
    """Where an axis lives: its unconditional mean and standard deviation, and that of its shock."""

    center: Array
    std: Array
    shock_std: Array


def on_interval(name: str, low: Array, high: Array, n: int, dtype: Any) -> Nodes:
    """One of the rules in `ON_INTERVAL`. Weights average one."""
    if name == "even":
        return quadrature.even(low, high, n, dtype)
    rule = (quadrature.gauss_legendre if name == "gauss-legendre" else quadrature.clenshaw_curtis)(n, dtype)
    return Nodes((low + high) / 2 + (high - low) / 2 * rule.points, rule.log_weights + math.log(n))


def normal_quantiles(numerators: Array, denominator: int) -> Array:
    """Standard normal quantiles of fractions, exactly symmetric around one half."""
    lower = xp.ndtri(xp.minimum(numerators, denominator - numerators) / denominator)
    return xp.where(2 * numerators > denominator, -lower, lower)


def quantile(scales: Scales, n: int, dtype: Any) -> Nodes:
    """The medians of `n` cells that are equally likely under a normal law."""
    marks = scales.center + scales.std * normal_quantiles(xp.arange(1, 2 * n, dtype=dtype), 2 * n)
    return quadrature.cells(marks[::2])._replace(edges=marks[1::2])


def gauss_hermite(center: Array, std: Array, n: int, dtype: Any) -> Nodes:
    """The Gaussian rule of a normal law, reweighted to integrate against any density."""
    rule = quadrature.gauss_hermite(n, dtype)
    return Nodes(center + std * rule.points, rule.log_weights + (rule.points**2 + math.log(2 * math.pi)) / 2)
