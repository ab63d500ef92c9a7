"""Whether a chain's grid is too coarse, or too narrow, for the observations that are filtered with it.

A filter replaces integrals over the state by sums over the nodes. If the state is known to within a variance of `v`
squared steps of the grid, such a sum errs by about

    2 exp(-2 pi² v).

It also errs where the observations push mass onto the grid's ends. Both errors count only as far as an observation
says something of the state. Everything is measured in steps of each axis, so any chain on a grid can be judged.

The filter records the `signs` of each period, and `too_coarse` turns them into a warning. That needs concrete values,
and an optimizer calls the user's function only under tracing. So the second part, `observe`, calls the function once
untraced, and collects what the traced calls could not show.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.checks import is_traced
from jaxdisc.base.errors import doubts_about_grids
from jaxdisc.base.linalg import dot
from jaxdisc.base.programs import program
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import unravel

# --- Judging a grid by the filter's results ---


# The score above which we warn. On 2,500 AR(1)s with noise, every log-likelihood that was off Kalman's by over 1
# scored above 0.17.
_WARNING_SCORE = 0.1
# The variance, in squared steps, at which a sum errs by 1e-5.
_FINE_VARIANCE = 0.6
# A span, in standard deviations, that paths rarely leave.
_WIDE_SPAN = 4.5


class Signs(NamedTuple):
    """What one period shows, for each axis.

    Attributes:
        variance: The variance of the state given the observation, in squared steps, as it would be without a grid.
        learned: The share of the state's variance that the observation removes.
        rim: The filtered mass on the two end nodes.
    """

    variance: Array
    learned: Array
    rim: Array


def is_exact(chain: Chain) -> bool:
    """Whether a chain is taken as the truth, as a matrix, a count or a single law is."""
    return set(chain.method.split(" x ")) <= {"matrix", "fit", "distribution"}


def grid_axes(chain: Chain) -> tuple[int, ...]:
    """The axes that stand for a continuous variable."""
    if is_exact(chain):
        return ()
    layout = chain._layout
    if chain._is_scattered or chain._announced:
        return ()  # Scattered points have no steps to measure in.
    last = len(chain.shape) - 1
    # Regimes, ages and permanent types are labels, and approximate nothing.
    labels = {min(k, last) for k in chain._discrete} | {layout.age, *layout.permanent}
    axes = []
    for k, size in enumerate(chain.shape):
        current_state_shape = chain.factors[k].shape[: -1 - len(layout.given[k])]
        depends_on_state = math.prod(current_state_shape) > 1
        if size > 1 and depends_on_state and k not in labels:
            axes.append(k)
    return tuple(axes)


def _marginal(shape: tuple[int, ...], k: int, law: Array) -> Array:
    """The law of the node on axis `k`."""
    return law.reshape(math.prod(shape[:k]), shape[k], -1).sum((0, 2))


def _variance_in_steps(law: Array) -> Array:
    """The variance of the node's index, under a law on one axis."""
    index = jnp.arange(len(law), dtype=law.dtype)
    return dot(law, (index - dot(law, index)) ** 2)


def signs(
    shape: tuple[int, ...], axes: tuple[int, ...], prior: Array, logs: Array, posterior: Array
) -> Signs:
    """The signs of a period, from the laws before and after its observation, and its log density at each state.

    As in a normal update, the posterior precision is the prior's plus the observation's. The observation's is the
    curvature of the log density around the posterior's mode, which can be measured however coarse the grid is.
    """
    mode = lax.argmax(posterior, 0, jnp.int32)
    by_axis = []
    for k in axes:
        before = _marginal(shape, k, prior)
        after = _marginal(shape, k, posterior)

        # The second difference is centered on the mode, or one node inward if the mode is at an end.
        node = unravel(mode, shape)[k]
        stride = math.prod(shape[k + 1 :])
        inner_node = jnp.clip(node, 1, max(shape[k] - 2, 1))
        middle = mode + stride * (inner_node - node)
        curvature = 2 * logs[middle] - logs[middle - stride] - logs[middle + stride]

        # Where there is no finite second difference, the precision that the law on the grid gained stands in for it.
        prior_variance = _variance_in_steps(before) + 1e-12
        measurable = jnp.isfinite(curvature) & (shape[k] > 2)
        gained = 1 / (_variance_in_steps(after) + 1e-12) - 1 / prior_variance
        precision = jnp.maximum(jnp.where(measurable, curvature, gained), 0)

        variance = 1 / (1 / prior_variance + precision)
        learned = 1 - 1 / (1 + prior_variance * precision)
        by_axis.append(Signs(variance, learned, rim=after[0] + after[-1]))
    return Signs(*map(jnp.stack, zip(*by_axis, strict=True)))


def aliasing(seen: Signs) -> Array:
    """For each axis, the typical error of the log-likelihood that depends on where the data fall between nodes."""
    by_period = 2 * seen.learned * jnp.exp(-2 * math.pi**2 * seen.variance)
    return jnp.sqrt((by_period**2).sum(0))


@program(static=1)
def _scores_and_remedy(axes: tuple[int, ...], chain: Chain, law: Array, seen: Signs) -> Array:
    """Four numbers: the score of the spacing, that of the ends, and the points and the span that would do."""
    # The chain's stationary deviations and the variances of its shocks, in steps of each axis.
    index = jnp.stack([unravel(jnp.arange(chain.n_states, dtype=jnp.int32), chain.shape)[k] for k in axes], 1)
    index = index.astype(law.dtype) - dot(law, index.astype(law.dtype))[None]
    stds = jnp.sqrt(dot(law, index**2))
    shock_variances = jnp.maximum(stds**2 - dot(law, chain.expect(index) ** 2), 1e-6)

    # Rows on few nodes are far from normal. Those of a classic method also miss by about Sheppard's correction, which
    # is a twelfth of a squared step.
    learned = jnp.sqrt((seen.learned**2).sum(0))
    few_nodes = jnp.exp(-2 * math.pi**2 * shock_variances)
    sheppard_weight = 0.0 if chain.moments else 0.2
    row_errors = learned * (few_nodes + sheppard_weight / (12 * shock_variances))
    spacing_score = aliasing(seen) + row_errors
    ends_score = (seen.rim * seen.learned).sum(0)

    # We advise the wide span, or more if the grid is already about that wide and the data still reach its ends.
    sizes = jnp.asarray([chain.shape[k] for k in axes], law.dtype)
    present_span = (sizes - 1) / 2 / stds
    needs_more = (ends_score > _WARNING_SCORE / 4) & (present_span > _WIDE_SPAN - 1)
    span = jnp.where(needs_more, present_span + 1.5, _WIDE_SPAN).max()

    # The advised spacing resolves both the sharpest posterior and the shock.
    least_posterior_variance = jnp.where(seen.learned > 0, seen.variance, jnp.inf).min(0)
    least_variance = jnp.minimum(least_posterior_variance, 1 / (1 / shock_variances + 0.5))
    points = 1 + 2 * span * stds * jnp.sqrt(_FINE_VARIANCE / least_variance)
    return jnp.stack([spacing_score.sum(), ends_score.sum(), points.max(), span])


def too_coarse(chain: Chain, axes: tuple[int, ...], seen: Signs) -> str | None:
    """What to tell the user, if the log-likelihood may be off by one or more."""
    law = chain._stationary().law
    spacing_score, ends_score, points, span = _scores_and_remedy(axes, chain, law, seen).tolist()
    if not spacing_score + ends_score > _WARNING_SCORE:  # A score of NaN gives no warning.
        return None
    spacing_is_worse = spacing_score > ends_score
    cause = "its nodes are too far apart" if spacing_is_worse else "they push the state to its ends"
    count = math.ceil(min(points, 10**5))
    if count % 2 == 0:
        count += 1
    span_in_halves = math.ceil(2 * span) / 2
    return (
        f"The grid is too coarse for these observations, since {cause}. The log-likelihood may be off by more than "
        f"one, and estimates and standard errors with it. To mend it, call jd.maxent(process, {count}, "
        f"span={span_in_halves:g}), or widen the bounds of a process that has them."
    )


# --- One untraced call of the user's function ---


# While `observe` runs, this collects each chain that goes through a filter, with its signs.
_FILTERED: ContextVar[list[tuple[Chain, Signs | None]] | None] = ContextVar("filtered", default=None)


class Observed(NamedTuple):
    """What a plain call showed.

    Attributes:
        doubts: The reasons why a grid does not suit its process or its data.
        nodes: The states of each grid that reached a filter, or `None` if they could not be seen.
        ripple: About how far their log-likelihoods rise and fall as those nodes move, or `None` if that is unknown.
    """

    doubts: list[str]
    nodes: list[Array] | None = None
    ripple: float | None = None


def note_filtered(chain: Chain, signs: Signs | None) -> None:
    """Tell `observe`, if it is running, that this chain has been through a filter."""
    if (filtered := _FILTERED.get()) is not None:
        filtered.append((chain, signs))


def observe(function: Callable[[Any], object], params: object) -> Observed:
    """Call the function plainly. If it fails, keep the doubts that it raised before it did."""
    if isinstance(function, jax.stages.Wrapped):
        function = getattr(function, "__wrapped__", function)  # What jax.jit was given can be called plainly.
    filtered: list[tuple[Chain, Signs | None]] = []
    token = _FILTERED.set(filtered)
    finished = False
    try:
        # A function may work only under tracing, and that must not cost the user a finished calibration.
        with doubts_about_grids() as collected, suppress(Exception):
            function(params)
            finished = True
    finally:
        _FILTERED.reset(token)
    doubts = list(dict.fromkeys(collected))  # Each doubt is kept once, in order.
    if not finished or not filtered or is_traced(filtered):
        return Observed(doubts)
    grids = [(chain, signs) for chain, signs in filtered if not is_exact(chain)]
    ripples = [float(aliasing(signs).sum()) for _, signs in grids if signs is not None]
    all_were_judged = len(ripples) == len(grids)
    ripple = math.hypot(*ripples) if all_were_judged else None
    return Observed(doubts, [chain.states for chain, _ in grids], ripple)


def have_same_nodes(one: Observed, other: Observed) -> bool:
    """Whether the filters of two calls are known to have seen the same nodes."""
    if one.nodes is None or other.nodes is None or len(one.nodes) != len(other.nodes):
        return False
    return all(jnp.array_equal(x, y) for x, y in zip(one.nodes, other.nodes, strict=True))
