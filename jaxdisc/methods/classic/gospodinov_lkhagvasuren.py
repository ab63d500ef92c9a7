"""Gospodinov and Lkhagvasuren's method: mixtures of neighbouring rows of Rouwenhorst's matrix."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdisc.base.checks import Rule, all_hold, as_scalar, enforce, is_traced, per_axis
from jaxdisc.base.linalg import dot, epsilon
from jaxdisc.base.programs import program
from jaxdisc.chain.chain import Chain
from jaxdisc.methods.assemble import all_points, assemble, fill
from jaxdisc.methods.classic.applicability import classic
from jaxdisc.methods.classic.bernoulli import successes
from jaxdisc.methods.classic.rouwenhorst import rouwenhorst_factors, rouwenhorst_points
from jaxdisc.methods.classic.shifted_binomial import shape_rules, shaped_row
from jaxdisc.methods.frame import Frame, frame_for
from jaxdisc.methods.sizes import axis_sizes
from jaxdisc.processes.linear import prepared
from jaxdisc.processes.markov import Conditional, MarkovProcess


def _tuned(x: Array, rho: Array, n: int) -> Array:
    """The persistence at which the mixture with mean `x`, in steps from the center, has the true variance.

    Between the persistences at which `x` falls on a row, the variance is a concave quadratic that
    decreases, and it is below the target at the next such persistence. So the root is in the first piece.
    """
    distance, half = jnp.abs(x), (n - 1) / 2
    inner = jnp.clip(jnp.ceil(distance / jnp.where(rho > 0, rho, 1) + half) - 1, 0, n - 2) - half
    below, above = distance - rho * inner, rho * (inner + 1) - distance
    excess = below * above
    mixed = (above > 0) & (excess > 64 * epsilon(x) * (1 + distance))
    fall = rho * half - below * (inner + 1) + above * inner
    curvature = half / 2 + inner * (inner + 1)
    radical = jnp.sqrt(jnp.where(mixed, fall**2 + 4 * curvature * excess, 1))
    return jnp.where(mixed, jnp.minimum(rho + 2 * excess / jnp.where(mixed, fall + radical, 1), 1), rho)


def _trials(x: Array, rho: Array, n: int, tune: bool) -> tuple[Array, Array]:
    """The mixture of two neighbouring rows, which differ in one trial, as trials of its own."""
    limit = rho * (n - 1) / 2
    x = jnp.clip(x, -limit, limit)
    r = _tuned(x, rho, n) if tune else rho
    # A mean that falls on a row, as it does for independent variables, must not split a derivative.
    share = x + r * ((n - 1) / 2 - jnp.arange(n - 1, dtype=x.dtype))
    share = jnp.where(share < 0, 0, jnp.where(share > r, r, share))
    return (1 - r) / 2 + share, (1 - r) / 2 + (r - share)


@program("building the chain", static=2)
def _build(frame: Frame, tune: bool, process: Any, shapes: tuple | None) -> tuple[Chain, Array]:
    system, sizes = process.system(), frame.layout.shape
    points = all_points(system, [rouwenhorst_points(system, k, sizes[k]) for k in frame.free])
    steps = jnp.stack([2 * system.std[k] / math.sqrt(sizes[k] - 1) for k in frame.free])
    valid = process.valid()

    def row(k: int, law: Conditional) -> Any:
        if shapes is not None:
            return shaped_row(law.mean, steps[k], sizes[k], shapes[k][0], shapes[k][1], tune)
        explained = dot(system.coefs[k], system.cov, system.coefs[k]) / system.cov[k, k]
        rho = jnp.where(explained > 0, jnp.sqrt(jnp.where(explained > 0, explained, 1)), 0)
        return _trials(law.mean / steps[k], rho, sizes[k], tune)

    if shapes is not None:
        valid &= all_hold(_rules(steps, shapes))
        factors = fill(frame, system, points, row)
    elif len(sizes) == 1:
        factors = rouwenhorst_factors(frame, system, points, [0])
    else:
        factors = fill(frame, system, points, row, successes)
    return assemble(frame, system, points, factors, valid, "gospodinov_lkhagvasuren", process.names), steps


def _rules(steps: Any, shapes: tuple) -> list[Rule]:
    return [rule for step, shape in zip(steps, shapes, strict=True) for rule in shape_rules(step, *shape)]


@classic
def gospodinov_lkhagvasuren(
    process: MarkovProcess, n: Any, *, tune: bool = True, skewness: Any = None, kurtosis: Any = None
) -> Chain:
    """Gospodinov and Lkhagvasuren's chain for a Gaussian VAR, which is whitened by a Cholesky factor.

    Each row mixes two neighbouring rows of Rouwenhorst's matrix so that its mean is right.

    Args:
        process: The process.
        n: The number of points per axis: an integer, or one per axis.
        tune: Whether to tune each row so that its variance is right too. `False` is the paper's GL0.
        skewness: A skewness for the whitened shocks, or one each, as in the paper's section 5.2. Rows are
            then shifted binomials, which have it on average, to about a tenth. It cannot exceed the grid's spacing in
            shock standard deviations.
        kurtosis: Likewise a kurtosis of 3 or more, by mixing a narrow row with a wide one.

    Example:
        >>> process = jd.VAR(coefs=[[0.9, 0.05], [0.1, 0.8]], cov=[[1, 0], [0, 1]])
        >>> jd.gospodinov_lkhagvasuren(process, 9)
        Chain(gospodinov_lkhagvasuren, 81 states (9 x 9), float64)
    """
    frame = frame_for(process, axis_sizes(process, n, 2))
    shapes = None
    if skewness is not None or kurtosis is not None:
        targets = (
            ("skewness", 0 if skewness is None else skewness),
            ("kurtosis", 3 if kurtosis is None else kurtosis),
        )
        columns = [
            [as_scalar(name, x, process.dtype) for x in per_axis(name, value, len(frame.free))]
            for name, value in targets
        ]
        shapes = tuple(zip(*columns, strict=True))
    chain, steps = _build(frame, bool(tune), prepared(process), shapes)
    if shapes is not None and not is_traced(steps):
        enforce(_rules(steps.tolist(), shapes))
    return chain
