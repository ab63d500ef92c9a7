"""Compute the user's own quantity on finer and finer chains, until it settles.

A threshold or a kink errs by an amount that depends on where it falls between two nodes, so any few grids may agree by
chance. A value that seems settled is therefore computed once more, with the nodes moved by half a spacing. That moves a
threshold's probability by at least its error.

At first each chain is both wider and finer than the last. Once a wider span alone no longer moves the value, the span
is fixed and new points go to the spacing. Point clouds have neither a span nor a spacing, and simply grow.

`refine`, at the end, checks the arguments and drives the loop. Before it, `_Run` keeps the values and estimates their
error, `_Grids` makes each tensor grid from the last, and `_over_tensor_grids` decides which of them to try next.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdisc.base.checks import as_scalar, enforce, is_traced, not_negative, one_of, plain, positive, whole
from jaxdisc.base.errors import ConvergenceWarning, warn, with_usage_advice
from jaxdisc.base.limits import checked_moments, limits
from jaxdisc.base.linalg import by_precision
from jaxdisc.base.progress import progress_bar
from jaxdisc.chain.chain import Chain
from jaxdisc.methods.cloud.grid import choose_cloud, cloud_chain
from jaxdisc.methods.cloud.review import FEWEST_STATES, cloud_bytes, cloud_obstacle
from jaxdisc.methods.maxent.api import checked_status, published
from jaxdisc.methods.maxent.build import SolverOptions
from jaxdisc.methods.maxent.grid import TensorGrid, free_axes, kept_triangular
from jaxdisc.methods.maxent.size import DEFAULT_TOL, GROWTH, Goal, Plan, Search, SpacingRule
from jaxdisc.processes.markov import MarkovProcess, require_process
from jaxdisc.processes.simulated import SimulatedProcess

_MOST_STATES = 200_000
# The steps of `SpacingRule.plan` that may be taken. Zero is the default chain's, and the last has 130 times its points.
_STEPS = range(-3, 13)
# A result of exactly zero may only mean that the grid has not reached what it depends on. Such a result
# waits for this step, whose grid reaches 8 standard deviations out.
_FAR_STEP = 4
# A run starts early enough to have this many tensor grids. With fewer, a process of many variables takes clouds.
_ENOUGH_GRIDS = 4
# Once the span is fixed, an axis gets no more points than this, since its rows take their square in time and memory.
_MOST_POINTS = 4_000
# Chains that agree to this share of an error need no earlier ones to vouch for it.
_CLOSE = 1 / 20
# The tails have stopped mattering when a wider span moves the value by this share of `rtol`.
_TAIL_SHARE = 1 / 10

# What can keep a run from going on.
_PAST_STATES = "The next chain is past max_states={:,}: raise that"
_NO_STEPS = "It ran out of steps, and the value still moves {}"
_PAST_MEMORY = "The next chain is past the limit on memory: raise jd.limits.chain_bytes"


# --- The result ---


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


# --- Estimating the error ---


def _arrays(value: object, like: list[np.ndarray] | None) -> list[np.ndarray]:
    """The leaves of the function's value as arrays of floats. They must have the shapes of those before, `like`."""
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
    largest = []
    for x, y in zip(last, earlier, strict=True):
        floor = max(1e-3 * np.abs(x).max(initial=0), least)
        size = np.maximum(np.abs(x), floor)
        relative = np.where(x == y, 0, np.abs(x - y) / size)
        relative = np.nan_to_num(relative, nan=np.inf, posinf=np.inf)
        largest.append(float(relative.max(initial=0)))
    return max(largest)


def _rounding(chain: Chain) -> float:
    """The absolute error that rounding leaves in a mean of zero, unless the states are large."""
    largest_state = float(np.abs(np.asarray(chain.states)).max())
    return by_precision(chain.states, 2e-13, 2e-6) * min(largest_state, 1)


class _Value(NamedTuple):
    """The function's value as arrays, and the step of `SpacingRule.plan` that has its grid's spacing."""

    step: int
    arrays: list[np.ndarray]


class _Run:
    """The function's values so far.

    Attributes:
        history: A step for every chain.
        compared: The values that the error comes from.
        shifted: By step, the values on shifted grids that failed to settle it. They count in later errors too.
        tail: How far the last widening moved the value, once the span is fixed.
        converged: Whether the last value has settled.
        chain: The last chain.
    """

    chain: Chain

    def __init__(self, function: Callable[[Chain], object], rtol: float, atol: float) -> None:
        self.function = function
        self.rtol, self.atol = rtol, atol
        self.history: list[Step] = []
        self.compared: list[_Value] = []
        self.shifted: dict[int, list[np.ndarray]] = {}
        self.tail = 0.0
        self.converged = False

    def add(self, chain: Chain, step: int, vouches_with: int = 0) -> None:
        """Call the function on a chain, and record its value.

        The value may settle only if `vouches_with` is above zero. That many earlier values then judge it.
        """
        value = self.function(chain)
        self.chain = chain
        previous = self.last if self.compared else None
        self.compared.append(_Value(step, _arrays(value, previous)))
        error = self.error(near=2, count=vouches_with) if vouches_with else math.inf
        self.converged = error <= self.rtol
        if not self.converged:
            error = self.scatter(vouches_with or 3)
        self.history.append(Step(chain.n_states, value, error))

    @property
    def last(self) -> list[np.ndarray]:
        """The arrays of the last value that is compared."""
        return self.compared[-1].arrays

    @property
    def has_zero(self) -> bool:
        """Whether some array of the last value is exactly zero throughout."""
        return any(x.size > 0 and not x.any() for x in self.last)

    @property
    def is_smooth(self) -> bool:
        """Whether the values close in so fast that they should settle before the span is wasteful."""
        last, before = self.changes(2)
        return last < before / 5

    def earlier(self, count: int) -> list[_Value]:
        """Up to `count` values before the last, the latest first."""
        return list(reversed(self.compared[:-1]))[:count]

    def change(self, earlier: list[np.ndarray]) -> float:
        """How far the last value is from an earlier one. A difference within `atol` or rounding is within `rtol`."""
        least_size = max(self.atol, _rounding(self.chain)) / self.rtol
        return _change(self.last, earlier, least_size)

    def changes(self, count: int) -> list[float]:
        """How far the last value is from each of those before it, or from its shifted twin if that is farther."""
        changes = []
        for step, arrays in self.earlier(count):
            twin = self.shifted.get(step, arrays)
            changes.append(max(self.change(arrays), self.change(twin)))
        return changes

    def scatter(self, count: int) -> float:
        """The largest of those changes, plus the tail's. It is infinite while there is nothing to compare with.

        A threshold's error is proportional to the spacing. So a change from a grid more than two steps back is scaled
        down to the spacing of two steps back.
        """
        last_step = self.compared[-1].step
        scaled = []
        for value, change in zip(self.earlier(count), self.changes(count), strict=True):
            discount = min(GROWTH ** (value.step + 2 - last_step), 1)
            scaled.append(change * discount)
        return max(scaled, default=math.inf) + self.tail

    def error(self, near: int, count: int) -> float:
        """The scatter over `count` chains, or less if the `near` latest agree very closely."""
        n_earlier = len(self.compared) - 1
        error = math.inf
        if n_earlier >= near:
            error = max(self.changes(near)) / _CLOSE + self.tail
        if n_earlier >= count:
            error = min(error, self.scatter(count))
        return error


# --- The sequence of chains ---


def _plans(search: Search, rule: SpacingRule) -> list[tuple[int, Plan]]:
    """The steps that fit, with their plans. They start one before the default chain, or sooner if few are left."""
    by_shape = {}
    for step in _STEPS:
        plan = rule.plan(DEFAULT_TOL, step)
        if not search.fits(plan.shape, plan.zeros):
            break
        by_shape[plan.shape] = (step, plan)  # Of several steps with one shape, the last is kept.
    distinct = list(by_shape.values())
    n_coarse = sum(step < -1 for step, _ in distinct)
    n_spare = max(len(distinct) - _ENOUGH_GRIDS, 0)
    return distinct[min(n_coarse, n_spare) :]


def _next_plan(rule: SpacingRule, step: int, plan: Plan) -> tuple[int, Plan]:
    """The first later step whose shape is not that of `plan`, with its plan. If none is left, it is past `_STEPS`."""
    for later_step in range(step + 1, _STEPS.stop):
        later_plan = rule.plan(DEFAULT_TOL, later_step)
        if later_plan.shape != plan.shape:
            return later_step, later_plan
    return _STEPS.stop, plan


class _Grids:
    """Makes the tensor grids of a run from one another, and their chains."""

    def __init__(self, search: Search, plan: Plan) -> None:
        self.search = search
        self.plan = plan
        self.grid = plan.grid(search.system, search.moments)

    def _with_points(self, grid: TensorGrid, extra: Callable[[int], int]) -> TensorGrid:
        """The grid with `extra(n)` more points, between the same ends, on each free axis that has `n`."""
        search = self.search
        sizes = [grid.shape[k] for k in free_axes(search.process)]
        shape = search.shape(n + extra(n) for n in sizes)
        resized = grid._replace(shape=shape, reach=None, _zeros=self.plan.zeros)
        return kept_triangular(search.system, resized)

    def _extended(self, extra: Callable[[int], int]) -> TensorGrid:
        """The grid with `extra(n)` more points, at the same spacing, on each free axis that has `n`."""
        grid = self.grid
        sizes = [grid.shape[k] for k in free_axes(self.search.process)]
        growth = np.array([[extra(n) / max(n - 1, 1)] for n in sizes])
        spans = np.asarray(grid.spans, float)

        # The nodes are even in `arcsinh(x / unit)`. With no bend, that is a multiple of `x`.
        bends = np.zeros(len(sizes)) if grid.bends is None else np.asarray(grid.bends, float)
        unit = spans.mean(1) / np.sinh(np.maximum(bends, 1e-6))
        ends = np.arcsinh(spans / unit[:, None])
        # On that scale both ends move by the same amount, but neither comes more than halfway in.
        new_ends = np.maximum(ends + growth * ends.mean(1, keepdims=True), ends / 2)
        new_spans = unit[:, None] * np.sinh(new_ends)

        grid = grid._replace(spans=new_spans.astype(grid.spans.dtype))
        if grid.bends is not None:
            new_bends = np.arcsinh(new_spans.mean(1) / unit)
            grid = grid._replace(bends=new_bends.astype(grid.bends.dtype))
        return self._with_points(grid, extra)

    def shifted(self) -> TensorGrid:
        """The grid whose nodes lie halfway between these. It has one more point on each axis, or else one fewer."""
        larger = self._extended(lambda _: 1)
        if not self.obstacle(larger):
            return larger
        fewest = self.search.moments + 1  # An axis needs this many points to match its moments.
        return self._extended(lambda n: -1 if n > fewest else 0)

    def wider(self) -> TensorGrid:
        """The same nodes, and a step's worth more at each end."""
        return self._extended(lambda n: 2 * math.ceil((GROWTH - 1) * (n - 1) / 2))

    def finer(self) -> TensorGrid:
        """The same ends, and the spacing of two steps on."""
        return self._with_points(self.grid, lambda n: math.ceil((GROWTH**2 - 1) * (n - 1)))

    def obstacle(self, grid: TensorGrid | Plan) -> str:
        """Which limit keeps a chain from being built, and how to lift it. It is empty if none does."""
        search = self.search
        zeros = grid.zeros if isinstance(grid, Plan) else self.plan.zeros
        if search.fits(grid.shape, zeros):
            return ""
        if math.prod(grid.shape) <= (search.goal.max_states or math.inf):
            return _PAST_MEMORY
        message = _PAST_STATES.format(search.goal.max_states)
        fits_in_memory = Search(search.process, Goal(), search.options).fits(grid.shape, zeros)
        return message if fits_in_memory else f"{message} and jd.limits.chain_bytes"

    def chain(self, grid: TensorGrid) -> Chain:
        """The chain on a grid, checked as `jd.maxent` would check it."""
        built = self.search.built(grid).built
        checked_status(built, self.search.process)
        return published(built.chain)


def _over_tensor_grids(run: _Run, search: Search, rule: SpacingRule, step: int) -> Iterator[str]:
    """Add chains to a run, from this step on. After each, yield what keeps it from going on, or an empty string."""
    grids = _Grids(search, rule.plan(DEFAULT_TOL, step))
    widening = True
    while True:
        run.add(grids.chain(grids.grid), step)
        yield ""

        # A value is judged from the third grid on. An exact zero waits for a wider grid, as long as one fits.
        zero_may_move = widening and step < _FAR_STEP and run.has_zero
        can_judge = len(run.compared) >= 3
        if can_judge and zero_may_move:
            can_judge = bool(grids.obstacle(rule.plan(DEFAULT_TOL, step + 1)))

        # If the value seems settled, we try it with the nodes shifted. The run goes on only if that fails to settle it.
        if can_judge and run.error(near=1, count=3) <= run.rtol:
            run.add(grids.chain(grids.shifted()), step, vouches_with=4)
            yield ""
            run.shifted[step] = run.compared.pop().arrays

        # If it closes in slowly, we see whether the span can be fixed, so that all new points go to the spacing.
        if widening and can_judge and not run.is_smooth:
            wider = grids.wider()
            if not grids.obstacle(wider):
                # The nodes stay where they are, so only the tails can move the value.
                run.add(grids.chain(wider), step)
                yield ""
                narrower = run.compared.pop(-2)
                tail = run.change(narrower.arrays)
                if tail <= _TAIL_SHARE * run.rtol:
                    grids.grid = wider
                    run.tail = tail
                    widening = False
                else:
                    step += 1

        # The next grid is wider and finer, or only finer once the span is fixed.
        if widening:
            step, plan = _next_plan(rule, step, grids.plan)
            yield grids.obstacle(plan) if step in _STEPS else _NO_STEPS.format("as the grid widens")
            grids = _Grids(search, plan)
        else:
            step += 2
            grids.grid = grids.finer()
            too_fine = max(grids.grid.shape) > _MOST_POINTS
            yield _NO_STEPS.format("with the spacing") if too_fine else grids.obstacle(grids.grid)


def _over_clouds(run: _Run, process: MarkovProcess, max_states: int) -> Iterator[str]:
    """As `_over_tensor_grids`, for up to five clouds. Each has three times the states of the one before."""
    most_in_memory = int(max_states * limits.chain_bytes / cloud_bytes(process, max_states))
    largest = min(max_states, most_in_memory)
    smaller = [largest // 3**k for k in (4, 3, 2, 1)]
    sizes = [size for size in smaller if size >= FEWEST_STATES] + [largest]
    for size in sizes:
        cloud = choose_cloud(process, size)[0]
        run.add(cloud_chain(process, cloud, None)[0], step=0, vouches_with=3)
        yield ""
    yield _PAST_STATES.format(max_states) if largest == max_states else _PAST_MEMORY


def _chains(run: _Run, process: MarkovProcess, max_states: int, moments: int, grid: str) -> Iterator[str]:
    """The steps over the kind of grid that suits the process."""
    if grid == "auto":
        search = Search(process, Goal(max_states=max_states), SolverOptions(moments, True))
        rule = SpacingRule(process, moments)
        plans = _plans(search, rule)
        can_be_cloud = moments == 2 and not cloud_obstacle(process)
        needs_cloud = len(plans) < _ENOUGH_GRIDS and len(process.axes) >= 5 and not process._lag_columns
        if not (needs_cloud and can_be_cloud):
            if not plans:
                coarsest = rule.plan(DEFAULT_TOL, _STEPS[0])
                limit = (
                    f"max_states={max_states}" if coarsest.n_states > max_states else "jd.limits.chain_bytes"
                )
                or_cloud = ", or pass grid='cloud'" if can_be_cloud else ""
                raise ValueError(
                    f"The coarsest chain has {coarsest.n_states:,} states, past {limit}: raise it{or_cloud}."
                )
            first_step, _ = plans[0]
            return _over_tensor_grids(run, search, rule, first_step)
    if moments != 2:
        raise ValueError(f"moments={moments} has no meaning on a cloud: leave it out.")
    return _over_clouds(run, process, max_states)


# --- The public function and its messages ---


def _progress_note(step: Step) -> str:
    """A chain's size, and the estimated error once there is one."""
    states = f"{step.n_states:,} states"
    return f"{states}, error {step.error:.1e}" if math.isfinite(step.error) else states


def _warning(run: _Run, obstacle: str) -> str:
    """Why the run stopped short, and what would help."""
    text = f"refine stopped at {run.chain.n_states:,} states before it could vouch for rtol={run.rtol:g}"
    if not all(np.isfinite(x).all() for x in run.last):
        return f"{text}: the function returned NaN or infinity there."
    if len(run.compared) < 3:
        return f"{text}: that takes at least three grids. {obstacle}."
    error = run.history[-1].error
    zero = ", and so would atol if the value is zero" if error > 0.5 else ""
    return f"{text}: its estimated error is {error:.1e}. {obstacle}. A larger rtol would let it settle{zero}."


@with_usage_advice
def refine(
    function: Callable[[Chain], object],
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

    Examples:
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
    max_states = _MOST_STATES if max_states is None else whole("max_states", max_states, 1)
    grid = one_of("grid", grid, ("auto", "cloud"))
    if isinstance(process, SimulatedProcess):
        raise TypeError(
            "refine takes tensor grids and clouds, and a SimulatedProcess has neither: compare your result on "
            "jd.maxent(process, max_states=...) at two or three sizes."
        )

    run = _Run(function, rtol, atol)
    chains = _chains(run, process, max_states, moments, grid)
    obstacle = ""
    with progress_bar(len(_STEPS), "refine", progress) as report:
        for obstacle in chains:
            done = min(len(run.history), len(_STEPS))
            report(done, _progress_note(run.history[-1]))
            if obstacle or run.converged:
                break
    _, value, error = run.history[-1]
    if not run.converged:
        warn(_warning(run, obstacle), ConvergenceWarning)
    return Refinement(value, error, run.converged, run.chain, tuple(run.history))
