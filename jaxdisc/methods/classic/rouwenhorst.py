"""Rouwenhorst's (1995) method, in which the state counts how many of `n - 1` two-state chains are high.

Each of them stays where it is with probability `(1 + rho) / 2`. On an even grid over `sqrt(n - 1)` standard deviations,
their sum has the conditional mean and variance of the AR(1) exactly, however persistent it is (Kopecky and Suen, 2010).

A row is therefore the law of the number of successes in independent trials. The first section computes that law, which
Gospodinov and Lkhagvasuren's method uses too. The symmetric chain and the asymmetric one follow.
"""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.checks import Rule, all_hold, as_scalars, enforce, finite, float_dtype, positive, whole
from jaxdisc.base.programs import program
from jaxdisc.base.quadrature import unit_interval
from jaxdisc.base.types import Numbers, Sizes
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import Rows, tabulate
from jaxdisc.methods.assemble import (
    Frame,
    all_points,
    assemble,
    axis_sizes,
    dense_chain,
    dense_frame,
    frame_for,
    values_at,
)
from jaxdisc.methods.classic.applicability import classic
from jaxdisc.processes.markov import MarkovProcess
from jaxdisc.processes.var import VAR

# --- Counting successes in independent trials ---


@jax.checkpoint
def successes(trials: tuple[Array, Array]) -> Array:
    """The law of the number of successes, from each trial's chance of success and of failure.

    Only products and sums of probabilities occur, so every entry keeps its relative accuracy.
    """

    def add(law: Array, trial: tuple[Array, Array]) -> tuple[Array, None]:
        success, failure = trial
        return law * failure + jnp.pad(law[:-1], (1, 0)) * success, None

    chances, _ = trials
    none_yet = jnp.zeros(len(chances) + 1, chances.dtype).at[0].set(1)
    law, _ = loops.scan(add, none_yet, trials)
    return law / law.sum()


def two_state_trials(
    index: Array, n: int, stay_low: tuple[Array, Array], stay_high: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The trials of `n - 1` two-state chains of which `index` are high.

    A success is to be high in the next period. `stay_low` and `stay_high` each hold the chances of staying and of
    leaving.
    """
    high = jnp.arange(n - 1, dtype=index.dtype) < index
    low_stays, low_leaves = stay_low
    high_stays, high_leaves = stay_high
    return jnp.where(high, high_stays, low_leaves), jnp.where(high, high_leaves, low_stays)


# --- The chain of an AR(1) ---


def rouwenhorst_points(system: MarkovProcess, k: int, n: int) -> Array:
    """Even points over `sqrt(n - 1)` standard deviations."""
    center, std, _ = system.scales(k)
    return center + std * math.sqrt(n - 1) * unit_interval(n, system.dtype)


def rouwenhorst_factors(
    frame: Frame, system: MarkovProcess, points: Sequence[Array], axes: Sequence[int]
) -> dict[int, Array]:
    """The factors of autoregressive axes whose points are `rouwenhorst_points`."""

    def trials(k: int, now: list[Array], _: list[Array]) -> tuple[Array, Array]:
        rho = system.persistence(k, values_at(points, now))
        stay = ((1 + rho) / 2, (1 - rho) / 2)
        return two_state_trials(now[k], frame.layout.shape[k], stay, stay)

    rows = {k: Rows(frame.axes[k].parents, partial(trials, k)) for k in axes}
    return tabulate(frame.layout, rows, frame.block, successes)


@program(static=1)
def _build(frame: Frame, process: MarkovProcess) -> Chain:
    system = process.system()
    points = all_points(system, [rouwenhorst_points(system, k, frame.layout.shape[k]) for k in frame.free])
    factors = rouwenhorst_factors(frame, system, points, frame.free)
    return assemble(
        frame, system, points, factors, process.valid(), "rouwenhorst", process.names, moments=2, matched=2
    )


@classic
def rouwenhorst(process: MarkovProcess, n: Sizes) -> Chain:
    """Rouwenhorst's chain, which has the conditional mean and variance of any AR(1) exactly.

    It is the sum of `n - 1` two-state chains, so its stationary law is binomial. For a `LifeCycleAR1` it
    is the extension of Fella, Gallipoli and Pan, with a grid and a persistence for each age. A VAR whose `coefs`
    and `cov` are diagonal gives the product of the chains of its AR(1)s.

    Args:
        process: An AR(1), or a process whose axes are each an AR(1).
        n: The number of points per axis: an integer, or one per axis.

    Examples:
        >>> print(jd.rouwenhorst(jd.AR1(rho=0.9, sigma=0.1), 3).stationary())
        [0.25 0.5  0.25]
    """
    sizes = axis_sizes(process, n, 2)
    parts = process._independent_parts() if isinstance(process, VAR) and len(sizes) > 1 else None
    if parts:
        chains = [rouwenhorst(part, size) for part, size in zip(parts, sizes, strict=True)]
        return Chain.product(*chains)._replace(names=process.names)
    return _build(frame_for(process, sizes), process)


# --- Unequal chances of staying low and staying high ---


def _rules(p: Array, q: Array, half_width: Array, center: Array) -> list[Rule]:
    remedy = "is a chance of staying, and must lie strictly between 0 and 1"
    chances = [Rule((x > 0) & (x < 1), name, x, remedy) for name, x in (("p", p), ("q", q))]
    return [*chances, positive("half_width", half_width), finite("center", center)]


@program(static=1)
def _build_asymmetric(frame: Frame, p: Array, q: Array, half_width: Array, center: Array) -> Chain:
    n = frame.layout.n_states
    dtype = float_dtype(p)
    p, q = jnp.asarray(p, dtype), jnp.asarray(q, dtype)
    rows = Rows((0,), lambda now, _: two_state_trials(now[0], n, (p, 1 - p), (q, 1 - q)))
    matrix = tabulate(frame.layout, {0: rows}, frame.block, successes)[0]
    states = center + half_width * unit_interval(n, dtype)
    valid = all_hold(_rules(p, q, half_width, center))
    return dense_chain(frame.layout, matrix, states, valid, "rouwenhorst", None)


def rouwenhorst_asymmetric(
    n: int, *, p: Numbers, q: Numbers, half_width: Numbers = 1.0, center: Numbers = 0.0
) -> Chain:
    """Rouwenhorst's chain with unequal chances of staying low and staying high.

    Its autocorrelation is `p + q - 1`, and its stationary law is binomial with `n - 1` trials and a
    chance of `(1 - p) / (2 - p - q)`.

    Args:
        n: The number of states.
        p: The chance that a two-state component stays low.
        q: The chance that it stays high.
        half_width: The distance from the center to each end of the even grid.
        center: The middle of the grid.

    Examples:
        >>> print(jd.rouwenhorst_asymmetric(2, p=0.9, q=0.7).stationary())
        [0.75 0.25]
    """
    values = as_scalars(p=p, q=q, half_width=half_width, center=center)
    enforce(_rules(*values))
    frame = dense_frame(whole("n", n, 2), float_dtype(values))
    return _build_asymmetric(frame, *values)
