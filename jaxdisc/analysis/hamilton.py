"""The recursions of Hamilton's filter and of its smoother, in probabilities and in logarithms.

With `prior` the law of a period's state given the earlier data, each period computes

    contribution = log sum_j prior_j f(y | x_j)
    posterior_j  = prior_j f(y | x_j) / exp(contribution)
    next prior   = posterior P.

`update` is that step, from products alone. A probability that underflows there is lost, and if later data favour its
state by as much again, the result is wrong. So it also carries a bound on what has been lost. `in_logs` loses nothing,
but takes an exponential for every entry of `P`, and is run only where that bound says that it must be.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.analysis import grid_checks
from jaxdisc.base import loops
from jaxdisc.base.limits import for_accelerator
from jaxdisc.base.linalg import by_precision, epsilon
from jaxdisc.base.programs import program
from jaxdisc.chain.chain import Chain

# --- In probabilities ---


def _least(like: Array) -> float:
    """The probability below which underflow is too near for it to be divided by."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.9


class Belief(NamedTuple):
    """What the filter carries from one period to the next.

    Attributes:
        prior: The law of the period's state, given the earlier data.
        lost: A bound on each state's mass that has underflowed, in units of `_least`.
        is_in_doubt: Whether that mass could have changed a result so far.
    """

    prior: Array
    lost: Array
    is_in_doubt: Array

    @classmethod
    def of(cls, prior: Array) -> "Belief":
        """The belief before any data."""
        return cls(prior, jnp.ones_like(prior), jnp.asarray(False))


def update(
    axes: tuple[int, ...], keep: bool, chain: Chain, belief: Belief, logs: Array
) -> tuple[Belief, Any]:
    """One period of the filter.

    Args:
        axes: The axes on which the grid is to be judged, if any.
        keep: Whether to return the posterior.
        chain: The hidden state's chain.
        belief: The belief before the period's observation.
        logs: The log density of that observation at each state.

    Returns:
        The next belief, and a tuple of the period's contribution, its posterior and its `grid_checks.Signs`.
    """
    prior, least = belief.prior, _least(belief.prior)
    possible = (prior > least) & (logs != -jnp.inf)
    is_explained = possible.any()
    # The largest term is factored out of the sum, so that the densities do not underflow.
    peak = lax.stop_gradient(jnp.where(possible, logs + jnp.log(prior), -jnp.inf).max())
    # A state with no mass keeps its density, on which the derivative in a probability of zero depends.
    densities = jnp.exp(jnp.minimum(logs - jnp.where(is_explained, peak, 0), -math.log(least)))
    # An observation that no state can explain contributes -inf, and leaves the prior as it is.
    total = jnp.where(is_explained, (prior * densities).sum(), 1)
    posterior = jnp.where(is_explained, prior * densities / total, prior)
    # A prior of NaN has no possible state either, but must show as NaN.
    contribution = jnp.where(jnp.isnan(prior[0]), jnp.nan, peak + jnp.log(total))
    signs = grid_checks.signs(chain.shape, axes, prior, logs.astype(prior.dtype), posterior) if axes else None

    # Lost mass is reweighted and moves on as any other does, and each state may lose one more unit in each period.
    lost = jnp.minimum(belief.lost * lax.stop_gradient(densities / total), 1 / least).astype(prior.dtype)
    matters = lost.sum() * least > by_precision(prior, 1e-12, 1e-6)
    matters |= ~is_explained & (logs > -jnp.inf).any()
    ahead = chain.push(posterior)
    # Once it is below the rounding of every state's mass, it can be forgotten, which saves a CPU its product.
    is_negligible = lost.sum() * least < epsilon(ahead) * lax.stop_gradient(ahead).min()
    move = lax.stop_gradient(chain).push
    lost = move(lost) if for_accelerator() else lax.cond(is_negligible, jnp.zeros_like, move, lost)
    following = Belief(ahead, 1 + lost, belief.is_in_doubt | matters)
    return following, (contribution, posterior if keep else None, signs)


@program(static=2, thorough=True)
def updates(
    axes: tuple[int, ...], keep: bool, chain: Chain, belief: Belief, logs: Array
) -> tuple[Belief, Array | None]:
    """`update` for each row of `logs`. It holds no function of the user's, so a new one compiles nothing."""
    return loops.scan(jax.checkpoint(partial(update, axes, keep, chain)), belief, logs)


@program()
def smoothed(chain: Chain, filtered: Array) -> Array:
    """Going back in time, reweight each filtered law by how much likelier the later data make each next state."""

    def step_back(smoothed_next: Array, filtered_now: Array) -> tuple[Array, Array]:
        predicted = chain.push(filtered_now)
        reached = predicted > _least(predicted)
        ratio = jnp.where(reached, smoothed_next / jnp.where(reached, predicted, 1), 0)
        weights = filtered_now * chain.expect(ratio)
        smoothed_now = weights / weights.sum()
        return smoothed_now, smoothed_now

    # In the last period, the filtered law already rests on all the data.
    _, earlier = loops.scan(step_back, filtered[-1], filtered[:-1], reverse=True)
    return jnp.concatenate([earlier, filtered[-1:]])


# --- In logarithms ---


def _log_product(logs: Array, matrix: Array) -> Array:
    """`log(exp(logs) @ matrix)`. Its derivative stays finite where an entry of either is zero."""
    # Each column's largest term is factored out. The cap leaves some room below overflow for a derivative.
    cap = -0.97 * math.log(jnp.finfo(matrix.dtype).tiny)
    sizes = jnp.where(matrix > math.exp(-cap), logs[:, None] + jnp.log(matrix), -jnp.inf)
    peaks = lax.stop_gradient(sizes).max(0)
    reached = peaks > -jnp.inf
    terms = matrix * jnp.exp(jnp.minimum(logs[:, None] - jnp.where(reached, peaks, 0)[None], cap))
    return peaks + jnp.log(jnp.where(reached, terms.sum(0), 1))


def in_logs(
    matrix: Array, start: Array, logs_of: Callable[[Any], Array], periods: Any, smooth: bool
) -> tuple[Array, Array]:
    """Each period's contribution and its filtered or smoothed law. `logs_of` gives one period's log densities."""

    def step(prior: Array, period: tuple[Any, Array]) -> tuple[Array, tuple[Array, Array]]:
        observation, shifts = period
        logs = logs_of(observation).astype(prior.dtype) + shifts
        contribution = _log_product(prior + logs, jnp.ones_like(prior)[:, None])[0]
        is_explained = contribution > -jnp.inf
        # A prior can be thousands below zero, where every addition loses digits, so it takes only one.
        posterior = jnp.where(is_explained, prior + (logs - jnp.where(is_explained, contribution, 0)), prior)
        return _log_product(posterior, matrix), (contribution, jnp.exp(posterior))

    def forward(shifts: Array) -> tuple[Array, tuple[Array, Array]]:
        first = _log_product(jnp.zeros_like(start[:1]), start[None])
        _, found = loops.scan(jax.checkpoint(step), first, (periods, shifts))
        return found[0].sum(), found

    shifts = jnp.zeros((len(jax.tree.leaves(periods)[0]), len(start)), start.dtype)
    if not smooth:
        return forward(shifts)[1]
    # A state's smoothed probability is the derivative of the log-likelihood in its log density.
    probabilities, (contributions, _) = jax.grad(forward, has_aux=True)(shifts)
    return contributions, probabilities
