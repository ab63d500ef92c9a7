"""Gospodinov and Lkhagvasuren's method: mixtures of neighbouring rows of Rouwenhorst's matrix."""

import math
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import binom

from jaxdisc.base.checks import Rule, all_hold, as_scalar, enforce, is_traced, per_axis, show
from jaxdisc.base.linalg import dot, epsilon
from jaxdisc.base.programs import program
from jaxdisc.chain.chain import Chain
from jaxdisc.methods.assemble import Frame, all_points, assemble, axis_sizes, fill, frame_for
from jaxdisc.methods.classic.applicability import classic
from jaxdisc.methods.classic.rouwenhorst import rouwenhorst_factors, rouwenhorst_points, successes
from jaxdisc.processes.linear import prepared
from jaxdisc.processes.markov import Conditional, MarkovProcess

# --- Rows with skewness and excess kurtosis, after section 5.2 of Gospodinov and Lkhagvasuren.
#
# A row is the first row of a smaller Rouwenhorst matrix, which is a binomial law, moved along the grid. Two
# neighbouring shifts are mixed so that the mean is right. The paper leaves the binomial's parameters open;
# here they follow from the variance and the skewness that the user asks for.


# The weight of the wide part of a row with excess kurtosis.
_WIDE = 0.1


def shape_rules(step: Array, skewness: Array, kurtosis: Array) -> Iterable[Rule]:
    """What binomials on a grid with this spacing can reach."""
    most = 3 / _WIDE
    too_skewed = (
        f"is out of reach on a grid whose spacing is {show(step)} shock deviations: "
        "use a smaller n, or jd.maxent"
    )
    yield Rule(abs(skewness) < step, "skewness", skewness, too_skewed)
    remedy = f"must be at least 3 and below {most:g}"
    yield Rule((kurtosis >= 3) & (kurtosis < most), "kurtosis", kurtosis, remedy)


def _shifted(mean: Array, trials: Array, chance: Array, n: int) -> tuple[Array, Array]:
    """A binomial law moved to this mean, with what falls off the grid put at its ends, and its variance."""
    shift = mean - trials * chance
    whole = jnp.floor(shift)
    part = shift - whole
    law = binom.pmf(jnp.arange(-2 * n - 1, 3 * n, dtype=mean.dtype) - whole, trials, chance)
    law = (1 - part) * law[1:] + part * law[:-1]
    row = law[2 * n : 3 * n].at[0].add(law[: 2 * n].sum()).at[-1].add(law[3 * n :].sum())
    return row / row.sum(), trials * chance * (1 - chance) + part * (1 - part)


def _with_variance(mean: Array, variance: Array, chance: Array, n: int, tune: bool) -> Array:
    """Mix two numbers of trials, so that the binomial's variance is right, or with `tune` the row's."""
    each = chance * (1 - chance)
    most = jnp.floor(variance / each) + 1
    fewest = jnp.floor(jnp.maximum(variance - 0.25, 0) / each) if tune else most - 1
    (narrow, low), (wide, high) = (_shifted(mean, trials, chance, n) for trials in (fewest, most))
    low, high = (low, high) if tune else (fewest * each, most * each)
    share = jnp.clip((variance - low) / jnp.where(high > low, high - low, 1), 0, 1)
    return (1 - share) * narrow + share * wide


def shaped_row(mean: Array, step: Array, n: int, skewness: Array, kurtosis: Array, tune: bool) -> Array:
    """A row on a centred even grid, for a shock of variance one."""
    position, variance = jnp.clip(mean / step + (n - 1) / 2, 0, n - 1), 1 / step**2
    # Mixing two shifts adds a sixth of a squared step to the variance on average, and nothing to the skew.
    own = jnp.maximum(variance - 1 / 6, variance / 2) if tune else variance
    chance = jnp.clip((1 - skewness * variance**1.5 / own) / 2, 0.01, 0.99)
    excess = kurtosis / 3 - 1
    gap = jnp.where(excess > 0, jnp.sqrt(jnp.where(excess > 0, excess, 1) / (_WIDE * (1 - _WIDE))), 0)
    parts = ((1 - _WIDE, 1 - _WIDE * gap), (_WIDE, 1 + (1 - _WIDE) * gap))
    narrow, wide = (
        share * _with_variance(position, variance * scale, chance, n, tune) for share, scale in parts
    )
    return narrow + wide


# --- Gospodinov and Lkhagvasuren's method: mixtures of neighbouring rows of Rouwenhorst's matrix.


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
