"""The discretization filter: the likelihood of data whose hidden state follows a chain."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.analysis import grid_checks
from jaxdisc.analysis.grid_checks import note_filtered
from jaxdisc.base import loops
from jaxdisc.base.checks import Rule, as_array, enforce, is_traced
from jaxdisc.base.errors import is_ignored, warn_of_grid
from jaxdisc.base.limits import block_elements
from jaxdisc.base.linalg import dot
from jaxdisc.base.programs import explicit_axes, is_eager, program, without_nan_checks
from jaxdisc.chain.chain import Chain, require_chain
from jaxdisc.chain.matrix import transition_rules
from jaxdisc.inputs.series import read_observations


class Filtered(NamedTuple):
    """The result of `jd.filter_states` and `jd.smooth_states`.

    Attributes:
        log_likelihood: The log-likelihood of all the data.
        contributions: `(T,)`, the log density of each period given those before it.
        probabilities: `(T, J)`, the law of each period's state given the data up to that period, or if
            it is smoothed, given all the data.
        means: `(T, ...)`, the mean of the state under that law.
    """

    log_likelihood: Array
    contributions: Array
    probabilities: Array
    means: Array


def _observations(data: Any, dtype: Any) -> tuple[Array, Any]:
    """The data in the shape that it came in, less any column of dates. If its periods have gaps, rows of NaN fill
    them, and the second result has the positions of its own."""
    rank, first = 0, data
    while isinstance(first, list | tuple) and first:
        rank, first = rank + 1, first[0]
    rank += 2 if isinstance(first, Mapping) else len(getattr(first, "shape", ()))
    if rank not in (1, 2) or is_traced(data):
        return as_array("data", data, dtype), None
    values, rows = read_observations("data", data)
    # One series beside a column of dates is a vector, as it is with the dates in its index.
    dated = hasattr(data, "columns") and len(data.columns) == 2 and values.shape[1] == 1
    return (values[:, 0] if rank == 1 or dated else values).astype(dtype), rows


@program("smoothing")
def _smoothed(chain: Chain, filtered: Array) -> Array:
    """Going back in time, reweight each filtered law by how much likelier the later data make each next state."""

    def earlier(later: Array, now: Array) -> tuple[Array, Array]:
        predicted = chain.push(now)
        reached = predicted > jnp.finfo(now.dtype).tiny ** 0.9
        law = now * chain.expect(jnp.where(reached, later / jnp.where(reached, predicted, 1), 0))
        return (law / law.sum(),) * 2

    return jnp.concatenate([loops.scan(earlier, filtered[-1], filtered[:-1], reverse=True)[1], filtered[-1:]])


def _update(axes: tuple[int, ...], keep: bool, chain: Chain, prior: Array, logs: Array) -> tuple[Array, Any]:
    """From a period's log density at each state: the next prior, and its contribution, posterior and signs."""
    possible = (prior > jnp.finfo(prior.dtype).tiny ** 0.9) & (logs != -jnp.inf)
    peak = lax.stop_gradient(jnp.where(possible, logs + jnp.log(prior), -jnp.inf).max())
    weights = prior * jnp.exp(jnp.where(possible, logs - peak, -jnp.inf))
    total = jnp.where(possible.any(), weights.sum(), 1)
    posterior = jnp.where(possible.any(), weights / total, prior)
    contribution = jnp.where(jnp.isnan(prior[0]), jnp.nan, peak + jnp.log(total))
    signs = grid_checks.signs(chain.shape, axes, prior, logs.astype(prior.dtype), posterior) if axes else None
    return chain.push(posterior), (contribution, posterior if keep else None, signs)


@program("filtering", static=2, thorough=True)
def _updates(axes: tuple[int, ...], keep: bool, chain: Chain, prior: Array, logs: Array) -> tuple[Array, Any]:
    """`_update` for each row of `logs`. It holds no function of the user's, so a new one compiles nothing."""
    return loops.scan(jax.checkpoint(partial(_update, axes, keep, chain)), prior, logs)


def _in_blocks(
    updates: Callable[..., Any], logs_of: Callable[[Any], Array], prior: Array, periods: Any, size: int
) -> Any:
    """The filter's results, with the densities of `size` periods at a time evaluated outside its program."""
    blocks = []
    for first in range(0, len(periods[0]), size):
        logs = jax.vmap(logs_of)([x[first : first + size] for x in periods])
        # Waiting for the block before keeps the densities from piling up.
        prior, found = updates(prior if is_traced(prior) else jax.block_until_ready(prior), logs)
        blocks.append(found)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *blocks)


def _run(
    chain: Chain,
    log_density: Callable[[Array, Array], Array],
    data: Any,
    initial: Any,
    keep: bool,
    smooth: bool = False,
) -> tuple[Array, Any]:
    """Hamilton's filter: each period's log density, and if they are to be kept, the probabilities of the states."""
    (data, rows), states = _observations(data, require_chain(chain).dtype), chain.states
    if not data.ndim or not data.size:
        raise ValueError(f"data has shape {data.shape}: pass one row per period.")
    missing = jnp.isnan(data)
    # A gap is filled with a plausible value, so that no NaN enters a derivative.
    filled = jnp.where(missing, jnp.nan_to_num(jnp.nanmean(lax.stop_gradient(data), 0, keepdims=True)), data)
    with without_nan_checks():
        sample = log_density(filled[0], states[0])
    shape = jnp.shape(sample)
    if shape not in ((), data.shape[1:]):
        raise ValueError(
            f"log_density returned shape {shape}: return one number, or one per series {data.shape[1:]}."
        )
    if shape != data.shape[1:]:
        by_period = missing.reshape(len(data), -1)
        partly, missing = by_period.any(1) & ~by_period.all(1), by_period.all(1)
        remedy = "is partly missing: let log_density return one term per series, so that gaps can be left out"
        enforce([Rule(~partly.any(), "Row of data", partly.argmax(), remedy)])
        filled = jnp.where(partly.any(), jnp.nan, filled)
    if initial is None:
        start = chain.stationary()
    else:
        start = chain._over_states("initial", initial).astype(chain.dtype)
        enforce(transition_rules("initial", start))

    concrete = is_eager() and not is_traced(chain, data, start) and not is_ignored(UserWarning)
    axes = grid_checks.grid_axes(chain) if concrete else ()

    def logs_of(period: Any) -> Array:
        return jax.vmap(lambda state: jnp.where(period[1], 0, log_density(period[0], state)).sum())(states)

    size = max(block_elements() // (chain.n_states * filled[0].size), 1)
    # Under `grad` alone the values are known. But it keeps all that the density computes, so it gets one block at most.
    runs_now = is_eager() or (len(data) <= size and not is_traced(lax.stop_gradient((chain, start, sample))))
    if runs_now and not explicit_axes():
        with without_nan_checks():
            found = _in_blocks(partial(_updates, axes, keep, chain), logs_of, start, (filled, missing), size)
    else:
        update = jax.checkpoint(lambda prior, period: _update(axes, keep, chain, prior, logs_of(period)))
        found = loops.scan(update, start, (filled, missing))[1]
    contributions, probabilities, signs = found
    probabilities = _smoothed(chain, probabilities) if smooth else probabilities
    if rows is not None:
        contributions, probabilities = jax.tree.map(lambda x: x[rows], (contributions, probabilities))
    if not is_traced(contributions) and jnp.isnan(contributions).any():
        raise ValueError(
            f"log_density is NaN for row {int(jnp.isnan(contributions).argmax())} of data: return a number for "
            "every state, or -inf where the density is zero."
        )
    note_filtered(chain, signs)
    if axes:
        warn_of_grid(grid_checks.too_coarse(chain, axes, signs), UserWarning)
    return contributions, probabilities


def log_likelihood(
    chain: Chain, log_density: Callable[[Array, Array], Array], data: Any, *, initial: Any = None
) -> Array:
    """The log-likelihood of data, with the chain as the hidden state. It is differentiable and never builds `P`.

    Outside tracing, it warns if the grid is too coarse for the observations, and gives a call that mends it. A cloud
    is not checked.

    A new `log_density` compiles nothing, unless it has a `lax` loop or branch. A new length of data does. To keep one
    length, fill the data up with NaN.

    Args:
        chain: The hidden state's chain.
        log_density: `log_density(y, state)`, for one period's observation and one state. For several
            series with independent errors, it may return one term each.
        data: `(T,)` or `(T, M)`. NaN or a mask marks a missing value. Dates in a table order its rows, and
            periods that it skips are missing.
        initial: The law of the first period's state. The default is the stationary one.

    Example:
        >>> chain = jd.maxent(jd.AR1(rho=0.6, sigma=0.8), 21)
        >>> noise = lambda y, x: jax.scipy.stats.norm.logpdf(y, x, 1.0)
        >>> print(f"{jd.log_likelihood(chain, noise, [0.5, jnp.nan, -0.2]):.2f}")
        -2.60
    """
    return _run(chain, log_density, data, initial, False)[0].sum()


def filter_states(
    chain: Chain, log_density: Callable[[Array, Array], Array], data: Any, *, initial: Any = None
) -> Filtered:
    """As `log_likelihood`, and also the filtered probabilities and means of the state."""
    contributions, probabilities = _run(chain, log_density, data, initial, True)
    return Filtered(contributions.sum(), contributions, probabilities, dot(probabilities, chain.states))


def smooth_states(
    chain: Chain, log_density: Callable[[Array, Array], Array], data: Any, *, initial: Any = None
) -> Filtered:
    """As `filter_states`, with the probabilities and means of each period's state given all the data."""
    contributions, probabilities = _run(chain, log_density, data, initial, True, True)
    return Filtered(contributions.sum(), contributions, probabilities, dot(probabilities, chain.states))
