"""Gospodinov and Lkhagvasuren's (2014) method: mixtures of neighbouring rows of Rouwenhorst's matrix.

Each axis of the whitened VAR gets Rouwenhorst's grid. Its conditional mean depends on the other axes too, and so falls
between the means of two rows of Rouwenhorst's matrix. Mixing those rows gets the mean right, but adds variance. Tuning
raises the persistence of the matrix until the mixture has the true variance too.

The first section has those rows. The second has the rows with skewness and excess kurtosis of the paper's section 5.2,
and the third builds the chain from either kind. Positions on the grid are measured in steps between its points.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import binom

from jaxdisc.base.checks import Rule, all_hold, as_scalar, enforce, is_traced, per_axis, show
from jaxdisc.base.linalg import dot, epsilon
from jaxdisc.base.programs import program
from jaxdisc.base.types import Numbers, Sizes
from jaxdisc.chain.chain import Chain
from jaxdisc.methods.assemble import Frame, all_points, assemble, axis_sizes, fill, frame_for
from jaxdisc.methods.classic.applicability import classic
from jaxdisc.methods.classic.rouwenhorst import rouwenhorst_factors, rouwenhorst_points, successes
from jaxdisc.processes.linear import LinearSystem, prepared
from jaxdisc.processes.markov import Conditional, MarkovProcess

# --- Rows with the true mean and variance ---


def _tuned(x: Array, rho: Array, n: int) -> Array:
    """The persistence at which the mixture with mean `x`, in steps from the center, has the true variance.

    Between the persistences at which `x` falls on a row, the variance is a concave quadratic that
    decreases, and it is below the target at the next such persistence. So the root is in the first piece.
    """
    distance = jnp.abs(x)
    half = (n - 1) / 2
    # The mixed rows are `inner` and `inner + 1` steps from the center, and a row's mean is `rho` times that.
    position = distance / jnp.where(rho > 0, rho, 1) + half
    inner = jnp.clip(jnp.ceil(position) - 1, 0, n - 2) - half
    below = distance - rho * inner
    above = rho * (inner + 1) - distance
    # This is the variance that mixing adds. If it is only rounding error, `rho` stays as it is.
    excess = below * above
    mixed = (above > 0) & (excess > 64 * epsilon(x) * (1 + distance))

    # The rise in the persistence solves `curvature * rise^2 + fall * rise = excess`.
    fall = rho * half - below * (inner + 1) + above * inner
    curvature = half / 2 + inner * (inner + 1)
    radical = jnp.sqrt(jnp.where(mixed, fall**2 + 4 * curvature * excess, 1))
    rise = 2 * excess / jnp.where(mixed, fall + radical, 1)
    return jnp.where(mixed, jnp.minimum(rho + rise, 1), rho)


def _trials(x: Array, rho: Array, n: int, tune: bool) -> tuple[Array, Array]:
    """Each trial's chance of success and of failure, for the row with mean `x`, in steps from the center.

    Two neighbouring rows of Rouwenhorst's matrix differ in one trial, so their mixture is again a count of successes.
    """
    limit = rho * (n - 1) / 2
    x = jnp.clip(x, -limit, limit)
    persistence = _tuned(x, rho, n) if tune else rho
    # A trial's share is zero if it is low in both rows, and the persistence if it is high in both.
    share = x + persistence * ((n - 1) / 2 - jnp.arange(n - 1, dtype=x.dtype))
    # This is not `clip`, which would split the derivative where a mean falls on a row, as for independent variables.
    share = jnp.where(share < 0, 0, jnp.where(share > persistence, persistence, share))
    success = (1 - persistence) / 2 + share
    failure = (1 - persistence) / 2 + (persistence - share)
    return success, failure


# --- Rows with skewness and excess kurtosis ---
#
# A row is the first row of a smaller Rouwenhorst matrix, which is a binomial law, moved along the grid. Two
# neighbouring shifts are mixed so that the mean is right. The paper leaves the binomial's parameters open;
# here they follow from the variance and the skewness that the user asks for.

# The weight of the wide part of a row with excess kurtosis.
_WIDE = 0.1


def _shape_rules(steps: Array, shapes: tuple) -> list[Rule]:
    """The limits on each axis's skewness and kurtosis, which are what binomials on a grid of its spacing can reach."""
    # At this kurtosis, the narrow part of a row has no variance left.
    most = 3 / _WIDE
    out_of_range = f"must be at least 3 and below {most:g}"
    rules = []
    for step, (skewness, kurtosis) in zip(steps, shapes, strict=True):
        too_skewed = (
            f"is out of reach on a grid whose spacing is {show(step)} shock deviations: "
            "use a smaller n, or jd.maxent"
        )
        rules.append(Rule(abs(skewness) < step, "skewness", skewness, too_skewed))
        rules.append(Rule((kurtosis >= 3) & (kurtosis < most), "kurtosis", kurtosis, out_of_range))
    return rules


def _shifted(mean: Array, trials: Array, chance: Array, n: int) -> tuple[Array, Array]:
    """A binomial law moved to this mean, with what falls off the grid put at its ends, and its variance."""
    shift = mean - trials * chance
    whole = jnp.floor(shift)
    part = shift - whole
    # The law is found on a grid that has `2 n` more points on each side.
    law = binom.pmf(jnp.arange(-2 * n - 1, 3 * n, dtype=mean.dtype) - whole, trials, chance)
    law = (1 - part) * law[1:] + part * law[:-1]
    row = law[2 * n : 3 * n]
    row = row.at[0].add(law[: 2 * n].sum())
    row = row.at[-1].add(law[3 * n :].sum())
    variance = trials * chance * (1 - chance) + part * (1 - part)
    return row / row.sum(), variance


def _with_variance(mean: Array, variance: Array, chance: Array, n: int, tune: bool) -> Array:
    """Mix two numbers of trials, so that the binomial's variance is right, or with `tune` the row's."""
    per_trial = chance * (1 - chance)
    most = jnp.floor(variance / per_trial) + 1
    # Mixing two shifts adds at most a quarter to the variance.
    fewest = jnp.floor(jnp.maximum(variance - 0.25, 0) / per_trial) if tune else most - 1
    narrow, low = _shifted(mean, fewest, chance, n)
    wide, high = _shifted(mean, most, chance, n)
    if not tune:
        low, high = fewest * per_trial, most * per_trial
    share = jnp.clip((variance - low) / jnp.where(high > low, high - low, 1), 0, 1)
    return (1 - share) * narrow + share * wide


def shaped_row(mean: Array, step: Array, n: int, skewness: Array, kurtosis: Array, tune: bool) -> Array:
    """A row on a centred even grid, for a shock of variance one with this skewness and kurtosis."""
    position = jnp.clip(mean / step + (n - 1) / 2, 0, n - 1)
    variance = 1 / step**2
    # Mixing two shifts adds a sixth of a squared step to the variance on average, and nothing to the skew.
    binomial_variance = jnp.maximum(variance - 1 / 6, variance / 2) if tune else variance
    # A binomial's third central moment is its variance times `1 - 2 chance`.
    chance = jnp.clip((1 - skewness * variance**1.5 / binomial_variance) / 2, 0.01, 0.99)

    # The kurtosis comes from a narrow and a wide part, whose variances differ by `gap` times the row's.
    excess = kurtosis / 3 - 1
    squared_gap = jnp.where(excess > 0, excess, 1) / (_WIDE * (1 - _WIDE))
    gap = jnp.where(excess > 0, jnp.sqrt(squared_gap), 0)
    narrow = _with_variance(position, variance * (1 - _WIDE * gap), chance, n, tune)
    wide = _with_variance(position, variance * (1 + (1 - _WIDE) * gap), chance, n, tune)
    return (1 - _WIDE) * narrow + _WIDE * wide


# --- The chain ---


@program(static=2)
def _build(frame: Frame, tune: bool, process: LinearSystem, shapes: tuple | None) -> tuple[Chain, Array]:
    """The chain, and each axis's spacing. `shapes` may hold a skewness and a kurtosis for each axis."""
    system = process.system()
    sizes = frame.layout.shape
    points = all_points(system, [rouwenhorst_points(system, k, sizes[k]) for k in frame.free])
    steps = jnp.stack([2 * system.std[k] / math.sqrt(sizes[k] - 1) for k in frame.free])
    valid = process.valid()

    def row(k: int, law: Conditional) -> Any:
        if shapes is not None:
            skewness, kurtosis = shapes[k]
            return shaped_row(law.mean, steps[k], sizes[k], skewness, kurtosis, tune)
        # An AR(1) with this persistence has the same share of its variance explained by the past as the axis.
        explained = dot(system.coefs[k], system.cov, system.coefs[k]) / system.cov[k, k]
        rho = jnp.where(explained > 0, jnp.sqrt(jnp.where(explained > 0, explained, 1)), 0)
        return _trials(law.mean / steps[k], rho, sizes[k], tune)

    if shapes is not None:
        valid &= all_hold(_shape_rules(steps, shapes))
        factors = fill(frame, system, points, row)
    elif len(sizes) == 1:
        factors = rouwenhorst_factors(frame, system, points, [0])
    else:
        factors = fill(frame, system, points, row, successes)
    return assemble(frame, system, points, factors, valid, "gospodinov_lkhagvasuren", process.names), steps


@classic
def gospodinov_lkhagvasuren(
    process: MarkovProcess,
    n: Sizes,
    *,
    tune: bool = True,
    skewness: Numbers | None = None,
    kurtosis: Numbers | None = None,
) -> Chain:
    """Gospodinov and Lkhagvasuren's chain for a Gaussian VAR, which is whitened by a Cholesky factor.

    Each row mixes two neighbouring rows of Rouwenhorst's matrix so that its mean is right.

    Args:
        process: A Gaussian AR or VAR.
        n: The number of points per axis: an integer, or one per axis.
        tune: Whether to tune each row so that its variance is right too. `False` is the paper's GL0.
        skewness: A skewness for the whitened shocks, or one each, as in the paper's section 5.2. Rows are
            then shifted binomials, which have it on average, to about a tenth. It cannot exceed the grid's spacing in
            shock standard deviations.
        kurtosis: Likewise a kurtosis of 3 or more, by mixing a narrow row with a wide one.

    Examples:
        >>> process = jd.VAR(coefs=[[0.9, 0.05], [0.1, 0.8]], cov=[[1, 0], [0, 1]])
        >>> jd.gospodinov_lkhagvasuren(process, 9)
        Chain(gospodinov_lkhagvasuren, 81 states (9 x 9), float64)
    """
    frame = frame_for(process, axis_sizes(process, n, 2))

    def on_each_axis(name: str, value: object) -> list[Array]:
        return [as_scalar(name, x, process.dtype) for x in per_axis(name, value, len(frame.free))]

    shapes = None
    if skewness is not None or kurtosis is not None:
        skewnesses = on_each_axis("skewness", 0 if skewness is None else skewness)
        kurtoses = on_each_axis("kurtosis", 3 if kurtosis is None else kurtosis)
        shapes = tuple(zip(skewnesses, kurtoses, strict=True))
    chain, steps = _build(frame, bool(tune), prepared(process), shapes)
    if shapes is not None and not is_traced(steps):
        enforce(_shape_rules(steps.tolist(), shapes))
    return chain
