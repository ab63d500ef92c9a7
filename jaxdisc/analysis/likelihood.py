"""The discretization filter: the likelihood of data whose hidden state follows a chain.

Once the state takes finitely many values, Hamilton's filter gives the likelihood by sums, for any density `f(y | x)`
of the observations. Nothing is simulated, so the result can be differentiated. With `prior` the law of a period's
state given the earlier data, each period computes

    contribution = log sum_j prior_j f(y | x_j)
    posterior_j  = prior_j f(y | x_j) / exp(contribution)
    next prior   = posterior P.

`_update` is that step. `_filter` checks the input and runs it over the data, and the public functions at the end all
call `_filter`. Whether the grid is fine enough for the data is judged in `grid_checks`.
"""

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


# --- Reading the data ---


def _rank(data: Any) -> int:
    """The number of dimensions of an array, a table or nested lists. A dictionary of columns counts for two."""
    depth = 0
    inner = data
    while isinstance(inner, list | tuple) and inner:
        depth += 1
        inner = inner[0]
    if isinstance(inner, Mapping):
        return depth + 2
    return depth + len(getattr(inner, "shape", ()))


def _observations(data: Any, dtype: Any) -> tuple[Array, Any]:
    """The data in the shape that it came in, less any column of dates, and where its own rows are.

    If the data skips periods, rows of NaN fill them, and the second result has the positions of the rows that were
    given. Otherwise that result is `None`.
    """
    rank = _rank(data)
    if rank not in (1, 2) or is_traced(data):
        return as_array("data", data, dtype), None
    values, rows = read_observations("data", data)
    # One series beside a column of dates is a vector, as it is with the dates in its index.
    is_dated_series = hasattr(data, "columns") and len(data.columns) == 2 and values.shape[1] == 1
    if rank == 1 or is_dated_series:
        values = values[:, 0]
    return values.astype(dtype), rows


def _by_whole_periods(filled: Array, missing: Array) -> tuple[Array, Array]:
    """The data and its missing periods, for a joint density of several series, which cannot leave one of them out.

    A period that is partly missing is an error. Where that cannot be raised, under tracing, the data become NaN.
    """
    by_period = missing.reshape(len(missing), -1)
    wholly = by_period.all(1)
    partly = by_period.any(1) & ~wholly
    remedy = "is partly missing: let log_density return one term per series, so that gaps can be left out"
    enforce([Rule(~partly.any(), "Row of data", partly.argmax(), remedy)])
    return jnp.where(partly.any(), jnp.nan, filled), wholly


# --- The filter and the smoother ---


def _has_mass(law: Array) -> Array:
    """Which probabilities are far enough from underflow that it is safe to divide by them."""
    return law > jnp.finfo(law.dtype).tiny ** 0.9


def _update(axes: tuple[int, ...], keep: bool, chain: Chain, prior: Array, logs: Array) -> tuple[Array, Any]:
    """One period of the filter.

    Args:
        axes: The axes on which the grid is to be judged, if any.
        keep: Whether to return the posterior.
        chain: The hidden state's chain.
        prior: The law of the period's state, given the earlier data.
        logs: The log density of the period's observation at each state.

    Returns:
        The next prior, and a tuple of the period's contribution, its posterior and its `grid_checks.Signs`.
    """
    possible = _has_mass(prior) & (logs != -jnp.inf)
    # The largest term is factored out of the sum, so that the densities do not underflow.
    peak = lax.stop_gradient(jnp.where(possible, logs + jnp.log(prior), -jnp.inf).max())
    weights = prior * jnp.exp(jnp.where(possible, logs - peak, -jnp.inf))
    # An observation that no state can explain contributes -inf, and leaves the prior as it is.
    total = jnp.where(possible.any(), weights.sum(), 1)
    posterior = jnp.where(possible.any(), weights / total, prior)
    # A prior of NaN has no possible state either, but must show as NaN.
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
    filled, missing = periods
    blocks = []
    for first in range(0, len(filled), size):
        block = slice(first, first + size)
        logs = jax.vmap(logs_of)((filled[block], missing[block]))
        if not is_traced(prior):
            # Waiting for the block before keeps the densities from piling up.
            prior = jax.block_until_ready(prior)
        prior, found = updates(prior, logs)
        blocks.append(found)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *blocks)


@program("smoothing")
def _smoothed(chain: Chain, filtered: Array) -> Array:
    """Going back in time, reweight each filtered law by how much likelier the later data make each next state."""

    def step_back(smoothed_next: Array, filtered_now: Array) -> tuple[Array, Array]:
        predicted = chain.push(filtered_now)
        reached = _has_mass(predicted)
        ratio = jnp.where(reached, smoothed_next / jnp.where(reached, predicted, 1), 0)
        weights = filtered_now * chain.expect(ratio)
        smoothed_now = weights / weights.sum()
        return smoothed_now, smoothed_now

    # In the last period, the filtered law already rests on all the data.
    _, earlier = loops.scan(step_back, filtered[-1], filtered[:-1], reverse=True)
    return jnp.concatenate([earlier, filtered[-1:]])


def _filter(
    chain: Chain,
    log_density: Callable[[Array, Array], Array],
    data: Any,
    initial: Any,
    keep: bool,
    smooth: bool = False,
) -> tuple[Array, Any]:
    """Hamilton's filter: each period's log density, and if they are to be kept, the probabilities of the states."""
    data, given_rows = _observations(data, require_chain(chain).dtype)
    states = chain.states
    if not data.ndim or not data.size:
        raise ValueError(f"data has shape {data.shape}: pass one row per period.")
    missing = jnp.isnan(data)
    # A gap is filled with a plausible value, so that no NaN enters a derivative.
    series_means = jnp.nan_to_num(jnp.nanmean(lax.stop_gradient(data), 0, keepdims=True))
    filled = jnp.where(missing, series_means, data)

    # One trial call shows whether the density is joint, or has a term for each series.
    with without_nan_checks():
        sample = log_density(filled[0], states[0])
    shape = jnp.shape(sample)
    if shape not in ((), data.shape[1:]):
        raise ValueError(
            f"log_density returned shape {shape}: return one number, or one per series {data.shape[1:]}."
        )
    if shape != data.shape[1:]:
        filled, missing = _by_whole_periods(filled, missing)

    if initial is None:
        start = chain.stationary()
    else:
        start = chain._over_states("initial", initial).astype(chain.dtype)
        enforce(transition_rules("initial", start))

    can_warn = is_eager() and not is_traced(chain, data, start) and not is_ignored(UserWarning)
    axes = grid_checks.grid_axes(chain) if can_warn else ()

    def logs_of(period: Any) -> Array:
        """The log density of a period's observation at each state. Missing terms count for zero."""
        observation, is_missing = period
        return jax.vmap(lambda state: jnp.where(is_missing, 0, log_density(observation, state)).sum())(states)

    def update(prior: Array, period: Any) -> tuple[Array, Any]:
        return _update(axes, keep, chain, prior, logs_of(period))

    # If the values are known, the density is evaluated outside the filter's program, which is then compiled only once.
    # They are known under `grad` alone too. But it keeps all that the density computes, so it gets one block at most.
    periods = (filled, missing)
    block_size = max(block_elements() // (chain.n_states * filled[0].size), 1)
    is_one_block = len(data) <= block_size
    runs_now = is_eager() or (is_one_block and not is_traced(lax.stop_gradient((chain, start, sample))))
    if runs_now and not explicit_axes():
        with without_nan_checks():
            found = _in_blocks(partial(_updates, axes, keep, chain), logs_of, start, periods, block_size)
    else:
        _, found = loops.scan(jax.checkpoint(update), start, periods)
    contributions, probabilities, signs = found

    if smooth:
        probabilities = _smoothed(chain, probabilities)
    if given_rows is not None:
        contributions, probabilities = jax.tree.map(lambda x: x[given_rows], (contributions, probabilities))
    if not is_traced(contributions) and jnp.isnan(contributions).any():
        raise ValueError(
            f"log_density is NaN for row {int(jnp.isnan(contributions).argmax())} of data: return a number for "
            "every state, or -inf where the density is zero."
        )
    note_filtered(chain, signs)
    if axes:
        warn_of_grid(grid_checks.too_coarse(chain, axes, signs), UserWarning)
    return contributions, probabilities


# --- The public functions ---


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

    Examples:
        >>> chain = jd.maxent(jd.AR1(rho=0.6, sigma=0.8), 21)
        >>> noise = lambda y, x: jax.scipy.stats.norm.logpdf(y, x, 1.0)
        >>> print(f"{jd.log_likelihood(chain, noise, [0.5, jnp.nan, -0.2]):.2f}")
        -2.60
    """
    contributions, _ = _filter(chain, log_density, data, initial, keep=False)
    return contributions.sum()


def filter_states(
    chain: Chain, log_density: Callable[[Array, Array], Array], data: Any, *, initial: Any = None
) -> Filtered:
    """The law of each period's hidden state given the data up to that period, with the log-likelihood.

    It runs the filter of `jd.log_likelihood`, and checks the grid in the same way.

    Args:
        chain: The hidden state's chain.
        log_density: `log_density(y, state)`, for one period's observation and one state. For several
            series with independent errors, it may return one term each.
        data: `(T,)` or `(T, M)`. NaN or a mask marks a missing value. Dates in a table order its rows, and
            periods that it skips are missing.
        initial: The law of the first period's state. The default is the stationary one.

    Returns:
        The `log_likelihood`, its `contributions` `(T,)`, and the filtered `probabilities` `(T, J)` and `means`
        `(T, ...)` of the state.
    """
    contributions, probabilities = _filter(chain, log_density, data, initial, keep=True)
    return Filtered(contributions.sum(), contributions, probabilities, dot(probabilities, chain.states))


def smooth_states(
    chain: Chain, log_density: Callable[[Array, Array], Array], data: Any, *, initial: Any = None
) -> Filtered:
    """The law of each period's hidden state given all the data, with the log-likelihood.

    It runs the filter of `jd.filter_states`, and then goes back in time to take in the later data.

    Args:
        chain: The hidden state's chain.
        log_density: `log_density(y, state)`, for one period's observation and one state. For several
            series with independent errors, it may return one term each.
        data: `(T,)` or `(T, M)`. NaN or a mask marks a missing value. Dates in a table order its rows, and
            periods that it skips are missing.
        initial: The law of the first period's state. The default is the stationary one.

    Returns:
        The `log_likelihood`, its `contributions` `(T,)`, and the smoothed `probabilities` `(T, J)` and `means`
        `(T, ...)` of the state.
    """
    contributions, probabilities = _filter(chain, log_density, data, initial, keep=True, smooth=True)
    return Filtered(contributions.sum(), contributions, probabilities, dot(probabilities, chain.states))
