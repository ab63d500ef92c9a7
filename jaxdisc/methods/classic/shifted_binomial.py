"""Rows with skewness and excess kurtosis, after section 5.2 of Gospodinov and Lkhagvasuren.

A row is the first row of a smaller Rouwenhorst matrix, which is a binomial law, moved along the grid. Two
neighbouring shifts are mixed so that the mean is right. The paper leaves the binomial's parameters open;
here they follow from the variance and the skewness that the user asks for.
"""

from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import binom

from jaxdisc.base.checks import Rule, show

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
