"""The discretization filter: the likelihood of data whose hidden state follows a chain.

Once the state takes finitely many values, Hamilton's filter gives the likelihood by sums, for any density `f(y | x)`
of the observations. Nothing is simulated, so the result can be differentiated.

The recursions are in `hamilton.py`. `_filter` checks the input and runs them over the data, and the public functions at
the end all call it. Whether the grid is fine enough for the data is judged in `grid_checks`.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.analysis import grid_checks, hamilton
from jaxdisc.analysis.grid_checks import note_filtered
from jaxdisc.base import loops, thresholds
from jaxdisc.base.checks import Rule, as_array, enforce, is_traced
from jaxdisc.base.errors import ConvergenceWarning, is_ignored, warn, warn_of_grid
from jaxdisc.base.limits import block_elements
from jaxdisc.base.linalg import dot
from jaxdisc.base.programs import explicit_axes, without_nan_checks
from jaxdisc.base.types import DType, Numbers
from jaxdisc.base.unstable import is_eager
from jaxdisc.chain import products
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


def _rank(data: object) -> int:
    """The number of dimensions of an array, a table or nested lists. A dictionary of columns counts for two."""
    depth = 0
    inner = data
    while isinstance(inner, list | tuple) and inner:
        depth += 1
        inner = inner[0]
    if isinstance(inner, Mapping):
        return depth + 2
    return depth + len(getattr(inner, "shape", ()))


def _observations(data: object, dtype: DType) -> tuple[Array, Any]:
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


def _in_blocks(
    updates: Callable[..., Any],
    logs_of: Callable[[Any], Array],
    belief: hamilton.Belief,
    periods: Any,
    size: int,
) -> tuple[hamilton.Belief, Any]:
    """The filter's results, with the densities of `size` periods at a time evaluated outside its program."""
    filled, missing = periods
    blocks = []
    for first in range(0, len(filled), size):
        block = slice(first, first + size)
        logs = jax.vmap(logs_of)((filled[block], missing[block]))
        if not is_traced(belief):
            # Waiting for the block before keeps the densities from piling up.
            belief = jax.block_until_ready(belief)
        belief, found = updates(belief, logs)
        blocks.append(found)
    return belief, jax.tree.map(lambda *parts: jnp.concatenate(parts), *blocks)


def _mended(
    chain: Chain,
    is_in_doubt: Array,
    results: tuple[Array, Array | None],
    in_logs: Callable[[Array], tuple[Array, Array]],
) -> tuple[Array, Array | None]:
    """The contributions and the probabilities, found again in logarithms if mass that underflowed may matter."""
    if not is_traced(is_in_doubt) and not is_in_doubt:
        return results
    if chain.n_states > thresholds.DENSE:
        if is_traced(is_in_doubt):
            is_lost = is_in_doubt & jnp.isfinite(results[0]).all()
            return jax.tree.map(lambda x: x * jnp.where(is_lost, jnp.nan, 1).astype(x.dtype), results)
        wider = "" if chain.dtype == jnp.float64 else "float64, "
        warn(
            "The data favour states whose probability has underflowed, so the log-likelihood may be far too low. Check "
            f"the data for outliers, or use {wider}a density with heavier tails, or at most "
            f"{thresholds.DENSE:,} states.",
            ConvergenceWarning,
        )
        return results

    def again() -> Any:
        with without_nan_checks():
            found = in_logs(products.dense(chain._layout, chain.factors))
        return tuple(
            None if old is None else new.astype(old.dtype) for new, old in zip(found, results, strict=True)
        )

    return (
        lax.cond(loops.any_member(is_in_doubt), again, lambda: results) if is_traced(is_in_doubt) else again()
    )


def _filter(
    chain: Chain,
    log_density: Callable[[Array, Array], Array],
    data: Any,
    initial: Numbers | None,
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

    def update(belief: hamilton.Belief, period: object) -> tuple[hamilton.Belief, Array | None]:
        return hamilton.update(axes, keep, chain, belief, logs_of(period))

    # If the values are known, the density is evaluated outside the filter's program, which is then compiled only once.
    # They are known under `grad` alone too. But it keeps all that the density computes, so it gets one block at most.
    periods = (filled, missing)
    block_size = max(block_elements() // (chain.n_states * filled[0].size), 1)
    is_one_block = len(data) <= block_size
    runs_now = is_eager() or (is_one_block and not is_traced(lax.stop_gradient((chain, start, sample))))
    first = hamilton.Belief.of(start)
    if runs_now and not explicit_axes():
        with without_nan_checks():
            updates = partial(hamilton.updates, axes, keep, chain)
            last, found = _in_blocks(updates, logs_of, first, periods, block_size)
    else:
        last, found = loops.scan(jax.checkpoint(update), first, periods)
    contributions, probabilities, signs = found

    if smooth:
        probabilities = hamilton.smoothed(chain, probabilities)
    # A density of NaN is an error below, which the second pass must not hide.
    is_in_doubt = last.is_in_doubt & ~jnp.isnan(contributions).any()
    in_logs = partial(hamilton.in_logs, start=start, logs_of=logs_of, periods=periods, smooth=smooth)
    contributions, probabilities = _mended(chain, is_in_doubt, (contributions, probabilities), in_logs)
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
    chain: Chain,
    log_density: Callable[[Array, Array], Array],
    data: object,
    *,
    initial: Numbers | None = None,
) -> Array:
    """The log-likelihood of data, with the chain as the hidden state. It is differentiable, and builds no large `P`.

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
    chain: Chain,
    log_density: Callable[[Array, Array], Array],
    data: object,
    *,
    initial: Numbers | None = None,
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
    chain: Chain,
    log_density: Callable[[Array, Array], Array],
    data: object,
    *,
    initial: Numbers | None = None,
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
