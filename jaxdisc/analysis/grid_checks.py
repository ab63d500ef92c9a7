"""One untraced call of a user's function, which shows what the optimizer's traced calls cannot."""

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

# --- Whether a chain's grid is too coarse, or too narrow, for the observations that are filtered with it.
#
# A filter replaces integrals over the state by sums over the nodes. If the state is known to within `v` squared steps
# of
# the grid, such a sum errs by about `2 exp(-2 pi² v)`. It also errs where the observations push mass onto the grid's
# ends. Both count only as far as an observation says something of the state. Everything is in steps of each axis, so
# any chain on a grid can be judged.


# On 2,500 AR(1)s with noise, every log-likelihood that was off Kalman's by over 1 scored above 0.17.
_ENOUGH = 0.1
# The variance, in squared steps, at which a sum errs by 1e-5; and a span, in deviations, that paths rarely leave.
_FINE, _WIDE = 0.6, 4.5


class Signs(NamedTuple):
    """What one period shows, for each axis.

    Attributes:
        variance: That of the state given the observation, in squared steps, as it would be without a grid.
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
    if chain._layout.sparse or chain._announced:
        return ()  # A cloud has no steps to measure in.
    axes, last = range(len(chain.shape)), len(chain.shape) - 1
    moves = [math.prod(chain.factors[k].shape[: -1 - len(chain._layout.given[k])]) > 1 for k in axes]
    labels = {min(k, last) for k in chain._discrete} | {chain._layout.age, *chain._layout.permanent}
    return tuple(k for k in axes if chain.shape[k] > 1 and moves[k] and k not in labels)


def _marginal(shape: tuple[int, ...], k: int, law: Array) -> Array:
    return law.reshape(math.prod(shape[:k]), shape[k], -1).sum((0, 2))


def _variance(law: Array) -> Array:
    index = jnp.arange(len(law), dtype=law.dtype)
    return dot(law, (index - dot(law, index)) ** 2)


def signs(
    shape: tuple[int, ...], axes: tuple[int, ...], prior: Array, logs: Array, posterior: Array
) -> Signs:
    """The signs of a period, from the laws before and after its observation, and its log density at each state."""
    mode, found = lax.argmax(posterior, 0, jnp.int32), []
    for k in axes:
        before, after = (_marginal(shape, k, x) for x in (prior, posterior))
        own, stride = unravel(mode, shape)[k], math.prod(shape[k + 1 :])
        middle = mode + stride * (jnp.clip(own, 1, max(shape[k] - 2, 1)) - own)
        bend = 2 * logs[middle] - logs[middle - stride] - logs[middle + stride]
        spread, measurable = _variance(before) + 1e-12, jnp.isfinite(bend) & (shape[k] > 2)
        sharpness = jnp.maximum(jnp.where(measurable, bend, 1 / (_variance(after) + 1e-12) - 1 / spread), 0)
        found.append(
            Signs(1 / (1 / spread + sharpness), 1 - 1 / (1 + spread * sharpness), after[0] + after[-1])
        )
    return Signs(*map(jnp.stack, zip(*found, strict=True)))


def aliasing(seen: Signs) -> Array:
    """For each axis, the typical error of the log-likelihood that depends on where the data fall between nodes."""
    return jnp.sqrt(((2 * seen.learned * jnp.exp(-2 * math.pi**2 * seen.variance)) ** 2).sum(0))


@program("checking the grid", static=1)
def _verdict(axes: tuple[int, ...], chain: Chain, law: Array, seen: Signs) -> Array:
    """The score of the spacing and that of the ends, and the points and the span that would do."""
    index = jnp.stack([unravel(jnp.arange(chain.n_states, dtype=jnp.int32), chain.shape)[k] for k in axes], 1)
    index = index.astype(law.dtype) - dot(law, index.astype(law.dtype))[None]
    stds = jnp.sqrt(dot(law, index**2))
    shocks = jnp.maximum(stds**2 - dot(law, chain.expect(index) ** 2), 1e-6)
    learned = jnp.sqrt((seen.learned**2).sum(0))
    # Rows on few nodes are far from normal. Those of a classic method also miss by about Sheppard's correction.
    rows = learned * (jnp.exp(-2 * math.pi**2 * shocks) + (not chain.moments) * 0.2 / (12 * shocks))
    spacing, ends = aliasing(seen) + rows, (seen.rim * seen.learned).sum(0)
    own = (jnp.asarray([chain.shape[k] for k in axes], law.dtype) - 1) / 2 / stds
    span = jnp.where((ends > _ENOUGH / 4) & (own > _WIDE - 1), own + 1.5, _WIDE).max()
    sharpest = jnp.minimum(jnp.where(seen.learned > 0, seen.variance, jnp.inf).min(0), 1 / (1 / shocks + 0.5))
    points = 1 + 2 * span * stds * jnp.sqrt(_FINE / sharpest)
    return jnp.stack([spacing.sum(), ends.sum(), points.max(), span])


def too_coarse(chain: Chain, axes: tuple[int, ...], seen: Signs) -> str | None:
    """What to tell the user, if the log-likelihood may be off by one or more."""
    spacing, ends, points, span = _verdict(axes, chain, chain._stationary().law, seen).tolist()
    if not spacing + ends > _ENOUGH:
        return None
    cause = "its nodes are too far apart" if spacing > ends else "they push the state to its ends"
    count = math.ceil(min(points, 10**5)) | 1
    return (
        f"The grid is too coarse for these observations, since {cause}. The log-likelihood may be off by more than "
        f"one, and estimates and standard errors with it. To mend it, call jd.maxent(process, {count}, "
        f"span={math.ceil(2 * span) / 2:g}), or widen the bounds of a process that has them."
    )


# --- One untraced call of a user's function, which shows what the optimizer's traced calls cannot.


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


def observe(function: Callable[[Any], Any], params: Any) -> Observed:
    """Call the function plainly. If it fails, keep the doubts that it raised before it did."""
    if isinstance(function, jax.stages.Wrapped):
        function = getattr(function, "__wrapped__", function)  # What jax.jit was given can be called plainly.
    filtered: list[tuple[Chain, Signs | None]] = []
    token, finished = _FILTERED.set(filtered), False
    try:
        # A function may work only under tracing, and that must not cost the user a finished calibration.
        with doubts_about_grids() as collected, suppress(Exception):
            function(params)
            finished = True
    finally:
        _FILTERED.reset(token)
    doubts = list(dict.fromkeys(collected))
    if not finished or not filtered or is_traced(filtered):
        return Observed(doubts)
    grids = [(chain, signs) for chain, signs in filtered if not is_exact(chain)]
    ripples = [float(aliasing(signs).sum()) for _, signs in grids if signs is not None]
    ripple = math.hypot(*ripples) if len(ripples) == len(grids) else None
    return Observed(doubts, [chain.states for chain, _ in grids], ripple)


def have_same_nodes(one: Observed, other: Observed) -> bool:
    """Whether the filters of two calls are known to have seen the same nodes."""
    if one.nodes is None or other.nodes is None or len(one.nodes) != len(other.nodes):
        return False
    return all(jnp.array_equal(x, y) for x, y in zip(one.nodes, other.nodes, strict=True))
