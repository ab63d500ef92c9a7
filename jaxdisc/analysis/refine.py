"""Compute the user's own quantity on finer and finer chains, until it settles.

A threshold or a kink errs by an amount that depends on where it falls between two nodes, so any few grids may agree by
chance. A value that seems settled is therefore computed once more, with the nodes moved by half a spacing. That moves a
threshold's probability by at least its error.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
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
from jaxdisc.methods.maxent.api import checked_status, published
from jaxdisc.methods.maxent.build import SolverOptions
from jaxdisc.methods.maxent.cloud import FEWEST_STATES, choose_cloud, cloud_bytes, cloud_chain, cloud_obstacle
from jaxdisc.methods.maxent.grid import Grid, free_axes, kept_triangular
from jaxdisc.methods.maxent.size import DEFAULT_TOL, GROWTH, Goal, Plan, Search, SpacingRule
from jaxdisc.processes.markov import MarkovProcess, require_process

_MOST_STATES = 200_000
# The steps of `SpacingRule.plan` that may be taken. Zero is the default chain's, and the last has 130 times its points.
_STEPS = range(-3, 13)
# A result of exactly zero may only mean that the grid has not reached what it depends on. This step is 8
# deviations out.
_FAR_STEP = 4
# Once the span is fixed, an axis gets no more points than this, since its rows take their square in time and memory.
_MOST_POINTS = 4_000
# Chains that agree to this share of an error need no earlier ones to vouch for it.
_CLOSE = 1 / 20
# The tails have stopped mattering when a wider span moves the value by this share of `rtol`.
_TAIL_SHARE = 1 / 10
_STATES = "The next chain is past max_states={:,}: raise that"
_NO_STEPS = "It ran out of steps, and the value still moves {}"
_MEMORY = "The next chain is past the limit on memory: raise jd.limits.chain_bytes"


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
        error: Its estimated relative error, from the most that an entry differs on the chains before. An entry under a
            thousandth of the largest in its array is measured against that thousandth.
        converged: Whether that is within `rtol`, and enough chains vouch for it.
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


class _Run:
    """The function's values so far.

    Attributes:
        history: A step for every chain.
        compared: The values that the error comes from, each with the step of `SpacingRule.plan` that has its spacing.
        shifted: By step, the values on shifted grids that failed to settle it. They count in later errors too.
        tail: How far the last widening moved the value, once the span is fixed.
    """

    chain: Chain

    def __init__(self, function: Callable[[Chain], Any], rtol: float, atol: float) -> None:
        self.function, self.rtol, self.atol = function, rtol, atol
        self.history: list[Step] = []
        self.compared: list[tuple[int, list[np.ndarray]]] = []
        self.shifted: dict[int, list[np.ndarray]] = {}
        self.tail, self.converged = 0.0, False

    def add(self, chain: Chain, step: int, vouches_with: int = 0) -> None:
        """Call the function. The value can settle only if `vouches_with` earlier ones are to judge it."""
        self.chain, value = chain, self.function(chain)
        self.compared.append((step, _arrays(value, self.compared[-1][1] if self.compared else None)))
        error = self.error(2, vouches_with) if vouches_with else math.inf
        self.converged = error <= self.rtol
        self.history.append(
            Step(chain.n_states, value, error if self.converged else self.scatter(vouches_with or 3))
        )

    @property
    def has_zero(self) -> bool:
        return not all(x.any() for x in self.compared[-1][1] if x.size)

    @property
    def is_smooth(self) -> bool:
        """Whether the values close in so fast that they should settle before the span is wasteful."""
        last, before = self.changes(2)
        return last < before / 5

    def change(self, earlier: list[np.ndarray]) -> float:
        return _change(self.compared[-1][1], earlier, max(self.atol, _rounding(self.chain)) / self.rtol)

    def changes(self, count: int) -> list[float]:
        """How far the last value is from each of those before it, the latest first."""
        earlier = self.compared[-2 : -2 - count : -1]
        return [max(self.change(x), self.change(self.shifted.get(step, x))) for step, x in earlier]

    def scatter(self, count: int) -> float:
        """The largest of those changes. That from a much coarser grid is scaled as a threshold's error would be."""
        steps = [step for step, _ in reversed(self.compared)]
        pairs = zip(self.changes(count), steps[1:], strict=False)
        scaled = (change * min(GROWTH ** (step + 2 - steps[0]), 1) for change, step in pairs)
        return max(scaled, default=math.inf) + self.tail

    def error(self, near: int, count: int) -> float:
        """The scatter over `count` chains, or less if the `near` latest agree very closely."""
        close = max(self.changes(near)) / _CLOSE + self.tail if len(self.compared) > near else math.inf
        return min(close, self.scatter(count)) if len(self.compared) > count else close


def _plans(search: Search, rule: SpacingRule) -> list[tuple[int, Plan]]:
    """The steps that fit, with their plans. They start one before the default chain, or sooner if few are left."""
    every = ((step, rule.plan(DEFAULT_TOL, step)) for step in _STEPS)
    fitting = takewhile(lambda x: search.fits(x[1].shape, x[1].zeros), every)
    distinct = list({plan.shape: (step, plan) for step, plan in fitting}.values())
    return distinct[max(min(sum(step < -1 for step, _ in distinct), len(distinct) - 4), 0) :]


class _Grids:
    """Makes the tensor grids of a run from one another, and their chains."""

    def __init__(self, search: Search, plan: Plan) -> None:
        self.search, self.plan = search, plan
        self.grid = plan.grid(search.system, search.moments)

    def _with_points(self, grid: Grid, extra: Callable[[int], int]) -> Grid:
        search = self.search
        shape = search.shape(grid.shape[k] + extra(grid.shape[k]) for k in free_axes(search.process))
        return kept_triangular(search.system, grid._replace(shape=shape, reach=None, _zeros=self.plan.zeros))

    def _extended(self, extra: Callable[[int], int]) -> Grid:
        """The grid with `extra(n)` more points, at the same spacing, on each free axis that has `n`."""
        grid = self.grid
        sizes = [grid.shape[k] for k in free_axes(self.search.process)]
        share = np.array([[extra(n) / max(n - 1, 1)] for n in sizes])
        spans = np.asarray(grid.spans, float)
        # The nodes are even in `arcsinh(x / unit)`. With no bend, that is a multiple of `x`.
        bends = np.zeros(len(sizes)) if grid.bends is None else np.asarray(grid.bends, float)
        unit = spans.mean(1) / np.sinh(np.maximum(bends, 1e-6))
        ends = np.arcsinh(spans / unit[:, None])
        spans = unit[:, None] * np.sinh(np.maximum(ends + share * ends.mean(1, keepdims=True), ends / 2))
        grid = grid._replace(spans=spans.astype(grid.spans.dtype))
        if grid.bends is not None:
            grid = grid._replace(bends=np.arcsinh(spans.mean(1) / unit).astype(grid.bends.dtype))
        return self._with_points(grid, extra)

    def shifted(self) -> Grid:
        """The grid whose nodes lie halfway between these. It has one more point on each axis, or else one fewer."""
        more = self._extended(lambda _: 1)
        return self._extended(lambda n: -(n > self.search.moments + 1)) if self.obstacle(more) else more

    def wider(self) -> Grid:
        """The same nodes, and a step's worth more at each end."""
        return self._extended(lambda n: 2 * math.ceil((GROWTH - 1) * (n - 1) / 2))

    def finer(self) -> Grid:
        """The same ends, and the spacing of two steps on."""
        return self._with_points(self.grid, lambda n: math.ceil((GROWTH**2 - 1) * (n - 1)))

    def obstacle(self, grid: Grid | Plan) -> str:
        """Which limit keeps a chain from being built, and how to lift it. It is empty if none does."""
        search, zeros = self.search, grid.zeros if isinstance(grid, Plan) else self.plan.zeros
        if search.fits(grid.shape, zeros):
            return ""
        if math.prod(grid.shape) <= (search.goal.max_states or math.inf):
            return _MEMORY
        in_memory = Search(search.process, Goal(), search.options).fits(grid.shape, zeros)
        return _STATES.format(search.goal.max_states) + ("" if in_memory else " and jd.limits.chain_bytes")

    def chain(self, grid: Grid) -> Chain:
        built = self.search.built(grid).built
        checked_status(built, self.search.process)
        return published(built.chain)


def _over_tensor_grids(run: _Run, search: Search, rule: SpacingRule, step: int) -> Iterator[str]:
    """Add chains to a run, from this step on. After each, yield what keeps it from going on, or an empty string."""
    grids, widening = _Grids(search, rule.plan(DEFAULT_TOL, step)), True
    while True:
        run.add(grids.chain(grids.grid), step)
        yield ""
        reached = step >= _FAR_STEP or not run.has_zero or not widening
        judged = len(run.compared) >= 3 and (reached or grids.obstacle(rule.plan(DEFAULT_TOL, step + 1)))
        if judged and run.error(1, 3) <= run.rtol:
            run.add(grids.chain(grids.shifted()), step, vouches_with=4)
            yield ""
            run.shifted[step] = run.compared.pop()[1]
        if widening and judged and not run.is_smooth and not grids.obstacle(wider := grids.wider()):
            # The nodes stay where they are, so only the tails can move the value.
            run.add(grids.chain(wider), step)
            yield ""
            tail = run.change(run.compared.pop(-2)[1])
            if tail <= _TAIL_SHARE * run.rtol:
                grids.grid, run.tail, widening = wider, tail, False
            else:
                step += 1
        if widening:
            plans = ((k, rule.plan(DEFAULT_TOL, k)) for k in range(step + 1, _STEPS.stop))
            step, plan = next((x for x in plans if x[1].shape != grids.plan.shape), (_STEPS.stop, grids.plan))
            yield grids.obstacle(plan) if step in _STEPS else _NO_STEPS.format("as the grid widens")
            grids = _Grids(search, plan)
        else:
            step, grids.grid = step + 2, grids.finer()
            too_fine = max(grids.grid.shape) > _MOST_POINTS
            yield _NO_STEPS.format("with the spacing") if too_fine else grids.obstacle(grids.grid)


def _over_clouds(run: _Run, process: MarkovProcess, most: int) -> Iterator[str]:
    """The same for clouds."""
    last = min(most, int(most * limits.chain_bytes / cloud_bytes(process, most)))
    for size in (*(last // 3**k for k in (4, 3, 2, 1) if last // 3**k >= FEWEST_STATES), last):
        run.add(
            cloud_chain(process, choose_cloud(process, size)[0], None)[0],
            0,
            vouches_with=3,
        )
        yield ""
    yield _STATES.format(most) if last == most else _MEMORY


def _chains(run: _Run, process: MarkovProcess, most: int, moments: int, grid: str) -> Iterator[str]:
    """The steps over the kind of grid that suits the process."""
    if grid == "auto":
        search = Search(process, Goal(max_states=most), SolverOptions(moments, True))
        rule = SpacingRule(process, moments)
        plans = _plans(search, rule)
        can_be_cloud = moments == 2 and not cloud_obstacle(process)
        if len(plans) >= 4 or len(process.axes) < 5 or process._lag_columns or not can_be_cloud:
            if not plans:
                fewest = rule.plan(DEFAULT_TOL, _STEPS[0])
                limit = f"max_states={most}" if fewest.n_states > most else "jd.limits.chain_bytes"
                cloud = ", or pass grid='cloud'" * can_be_cloud
                raise ValueError(
                    f"The coarsest chain has {fewest.n_states:,} states, past {limit}: raise it{cloud}."
                )
            return _over_tensor_grids(run, search, rule, plans[0][0])
    if moments != 2:
        raise ValueError(f"moments={moments} has no meaning on a cloud: leave it out.")
    return _over_clouds(run, process, most)


def _warning(run: _Run, obstacle: str) -> str:
    """Why the run stopped short, and what would help."""
    text = f"refine stopped at {run.chain.n_states:,} states before it could vouch for rtol={run.rtol:g}"
    if not all(np.isfinite(x).all() for x in run.compared[-1][1]):
        return f"{text}: the function returned NaN or infinity there."
    if len(run.compared) < 3:
        return f"{text}: that takes at least three grids. {obstacle}."
    error = run.history[-1].error
    zero = ", and so would atol if the value is zero" if error > 0.5 else ""
    return f"{text}: its estimated error is {error:.1e}. {obstacle}. A larger rtol would let it settle{zero}."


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

    Each chain is a fifth wider than the last, and its nodes a fifth closer. Once a wider span no longer moves the
    value, new points go to the spacing alone. A value has settled only if it also holds with the nodes moved by half a
    spacing. If a limit comes first, there is a `jd.ConvergenceWarning` that names it.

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
    run, obstacle = _Run(function, rtol, atol), ""
    chains = _chains(run, process, most, moments, one_of("grid", grid, ("auto", "cloud")))
    with progress_bar(len(_STEPS), "refine", progress) as report:
        for obstacle in chains:
            report(
                min(len(run.history), len(_STEPS)),
                f"{run.chain.n_states:,} states, error {run.history[-1].error:.1e}",
            )
            if obstacle or run.converged:
                break
    _, value, error = run.history[-1]
    if not run.converged:
        warn(_warning(run, obstacle), ConvergenceWarning)
    return Refinement(value, error, run.converged, run.chain, tuple(run.history))
