"""Compute the user's own quantity on finer and finer chains, until it settles."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import takewhile
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdisc.base.checks import as_scalar, enforce, is_traced, not_negative, one_of, plain, positive, whole
from jaxdisc.base.errors import ConvergenceWarning, warn, with_usage_advice
from jaxdisc.base.limits import checked_moments, limits
from jaxdisc.base.linalg import by_precision
from jaxdisc.base.progress import progress_bar
from jaxdisc.chain.chain import Chain
from jaxdisc.methods.maxent import cloud_api
from jaxdisc.methods.maxent.api import checked_status, published
from jaxdisc.methods.maxent.build import SolverOptions
from jaxdisc.methods.maxent.size import DEFAULT_TOL, Goal, Search
from jaxdisc.methods.maxent.spacing import Plan, SpacingRule
from jaxdisc.processes.markov import MarkovProcess, require_process

_MOST_STATES = 200_000
# The steps of `SpacingRule.plan` that may be taken. Zero is the default chain's, and the last has 130 times its points.
_STEPS = range(-3, 13)
# A result of exactly zero may only mean that the grid has not reached what it depends on. This step is 8
# deviations out.
_FAR_STEP = 4


class Step(NamedTuple):
    """One chain's number of states, the function's value on it, and the error that was then estimated."""

    n_states: int
    value: Any
    error: float


@dataclass(frozen=True)
class Refinement:
    """The result of `jd.refine`.

    Attributes:
        value: The function's value on the last chain.
        error: Its estimated relative error: the most that an entry differs from those on the two or three chains
            before. An entry under a thousandth of the largest in its array is measured against that thousandth.
        converged: Whether that is within `rtol`.
        chain: The last chain.
        history: The `n_states`, `value` and `error` of each chain in turn.
    """

    value: Any
    error: float
    converged: bool
    chain: Chain = field(repr=False)
    history: tuple[Step, ...] = field(repr=False)


def _arrays(value: Any, like: list[np.ndarray] | None) -> list[np.ndarray]:
    try:
        arrays = [np.array(plain(leaf), float) for leaf in jax.tree.leaves(value)]
    except (TypeError, ValueError):
        arrays = []
    if not any(x.size for x in arrays):
        raise TypeError(
            f"The function returned {value!r:.80}: return a number, an array, or a pytree of those."
        )
    if like is not None and [x.shape for x in arrays] != [x.shape for x in like]:
        raise ValueError(
            f"The function returned the shapes {[x.shape for x in like]} and then {[x.shape for x in arrays]}: return "
            "what does not depend on the number of states, such as a mean, or values at points of your own."
        )
    return arrays


@np.errstate(all="ignore")
def _change(last: list[np.ndarray], earlier: list[np.ndarray], least: float) -> float:
    """The largest relative difference. An entry near zero is measured against a thousandth of its array, or `least`."""
    changes = []
    for x, y in zip(last, earlier, strict=True):
        size = np.maximum(np.abs(x), max(1e-3 * np.abs(x).max(initial=0), least))
        changes.append(np.where(x == y, 0, np.abs(x - y) / size))
    return max(float(np.nan_to_num(x, nan=np.inf, posinf=np.inf).max(initial=0)) for x in changes)


def _rounding(chain: Chain) -> float:
    """The absolute error that rounding leaves in a mean of zero, unless the states are large."""
    return by_precision(chain.states, 2e-13, 2e-6) * min(float(np.abs(np.asarray(chain.states)).max()), 1)


def _error(values: list[list[np.ndarray]], rtol: float, least: float) -> float:
    """How far the last value is from the two before. If they are not closing in fast, a third must agree too."""
    if len(values) < 3:
        return math.inf
    changes = [_change(values[-1], x, least) for x in values[-2:-5:-1]]
    if changes[0] <= max(changes[1] / 20, rtol / 1000):
        return max(changes[:2])
    return max(changes) if changes[2:] else math.inf


def _plans(search: Search, rule: SpacingRule) -> list[tuple[int, Plan]]:
    """The steps that fit, with their plans. They start one before the default chain, or sooner if few are left."""
    every = ((step, rule.plan(DEFAULT_TOL, step)) for step in _STEPS)
    fitting = takewhile(lambda x: search.fits(x[1].shape, x[1].zeros), every)
    distinct = list({plan.shape: (step, plan) for step, plan in fitting}.values())
    return distinct[max(min(sum(step < -1 for step, _ in distinct), len(distinct) - 4), 0) :]


def _on_tensor_grid(search: Search, plan: Plan) -> Chain:
    built = search.built(plan.grid(search.system, search.moments)).built
    checked_status(built, search.process)
    return published(built.chain)


def _on_cloud(process: MarkovProcess, n_states: int) -> Chain:
    return cloud_api.cloud_chain(process, cloud_api.choose_cloud(process, n_states)[0], None)[0]


def _builders(
    process: MarkovProcess, most: int, moments: int, grid: str
) -> list[tuple[int, Callable[[], Chain]]]:
    """For each chain from the coarsest on, its step and the function that builds it."""
    if grid == "auto":
        search, rule = (
            Search(process, Goal(max_states=most), SolverOptions(moments, True)),
            SpacingRule(process, moments),
        )
        plans = _plans(search, rule)
        # It takes four chains to vouch for a value.
        can_be_cloud = moments == 2 and not cloud_api.obstacle(process)
        if len(plans) >= 4 or len(process.axes) < 5 or process._lag_columns or not can_be_cloud:
            if not plans:
                fewest, cloud = (
                    rule.plan(DEFAULT_TOL, _STEPS[0]).n_states,
                    ", or pass grid='cloud'" * can_be_cloud,
                )
                raise ValueError(
                    f"The coarsest chain has {fewest:,} states, past max_states={most}: raise it{cloud}."
                )
            return [(step, partial(_on_tensor_grid, search, plan)) for step, plan in plans]
    if moments != 2:
        raise ValueError(f"moments={moments} has no meaning on a cloud: leave it out.")
    most = min(most, int(most * limits.chain_bytes / cloud_api.bytes_for(process, most)))
    sizes = [most // 3**k for k in (4, 3, 2, 1) if most // 3**k >= cloud_api.FEWEST_STATES]
    return [(_FAR_STEP, partial(_on_cloud, process, size)) for size in (*sizes, most)]


@with_usage_advice
def refine(
    function: Callable[[Chain], Any],
    process: MarkovProcess,
    *,
    rtol: float = 1e-3,
    max_states: int | None = None,
    atol: float = 0.0,
    moments: int = 2,
    progress: bool | None = None,
    grid: str = "auto",
) -> Refinement:
    """Call `function(chain)` on finer and finer chains of a process, until its value settles.

    Each chain is a fifth wider than the last, and its nodes a fifth closer, so that both tails and kinks come right. If
    the limit comes first, there is a `jd.ConvergenceWarning`.

    Args:
        function: Takes a chain, and returns a number, an array or a pytree whose shapes do not depend on the chain. It
            need not be written in JAX.
        process: Any process.
        rtol: The relative error to reach.
        max_states: The most states that a chain may have. The default is 200,000.
        atol: An absolute error that is small enough too, for a value that may be zero.
        moments: How many conditional moments each chain matches.
        progress: Whether to show a progress bar. By default a long run does.
        grid: "cloud" takes point clouds, each with three times the states of the last. So does "auto", for a VAR with
            five variables or more and one lag that has too few tensor grids within `max_states`.

    Example:
        >>> process = jd.AR1(rho=0.9, unconditional_std=1)
        >>> found = jd.refine(lambda chain: chain.stationary() @ jnp.exp(chain.states), process, rtol=1e-4)
        >>> print(f"{found.value:.4f} {jnp.exp(0.5):.4f}", found.error < 1e-4)
        1.6487 1.6487 True
    """
    if not callable(function):
        raise TypeError(f"function={function!r} is not a function: write jd.refine(function, process).")
    if is_traced(require_process(process), rtol, atol):
        raise TypeError(
            "refine chooses the chain's shape, which cannot depend on traced values: call it outside "
            "jit, vmap and grad."
        )
    rtol = float(as_scalar("rtol", rtol))
    atol = float(as_scalar("atol", atol))
    moments = checked_moments(moments)
    enforce([positive("rtol", rtol), not_negative("atol", atol)._replace(remedy="must be zero or above")])
    enforce(process.moment_rules(moments))
    most = _MOST_STATES if max_states is None else whole("max_states", max_states, 1)
    builders = _builders(process, most, moments, one_of("grid", grid, ("auto", "cloud")))
    values: list[list[np.ndarray]] = []
    history: list[Step] = []
    with progress_bar(len(builders), "refine", progress) as report:
        for step, build in builders:
            value = function(chain := build())
            values.append(_arrays(value, values[-1] if values else None))
            least = max(atol, _rounding(chain)) / rtol
            unreached = step < _FAR_STEP and not all(x.any() for x in values[-1] if x.size)
            error = math.inf if unreached and build is not builders[-1][1] else _error(values, rtol, least)
            history.append(Step(chain.n_states, value, error))
            report(len(history), f"{chain.n_states:,} states, error {error:.1e}")
            if error <= rtol:
                break
    if not error <= rtol:
        if error == math.inf and values[1:]:
            error = max(_change(values[-1], x, least) for x in values[-4:-1])
        warn(
            f"refine stopped at {chain.n_states:,} states before it could vouch for rtol={rtol:g}: over the last "
            f"chains the value moved by {error:.1e} of its size. Raise max_states or rtol, or give atol if the value "
            "is zero.",
            ConvergenceWarning,
        )
    return Refinement(value, error, history[-1].error <= rtol, chain, tuple(history))
