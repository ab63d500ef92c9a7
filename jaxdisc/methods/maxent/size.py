"""The number of points on each axis, for a tolerance. `budget.py` builds on this for a number of states.

One loop, `Search.first_to_meet`, builds and measures the chain of each proposed grid until one meets the goal. The
proposals come from generators, which read `Search.last` to learn how their previous one did:

    _for_distribution   For a distribution error. It follows `SpacingRule`, which needs no search.
    _for_var            For two moments of a VAR. It follows a rule whose grids `choose.estimate` judges.
    _axis_by_axis       For two moments of any other process. It grows one axis at a time.

Start at `within_tolerance`, which picks among them, after the records that it works with. The input is concrete, so
the search is plain Python. The rule for the distribution comes last.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxdisc.base import loops, thresholds
from jaxdisc.base.arrays import xp
from jaxdisc.base.limits import limits
from jaxdisc.base.linalg import diagonal, dot, epsilon, solve
from jaxdisc.base.programs import always, on_host, program
from jaxdisc.base.tree import in_numpy
from jaxdisc.chain.layout import Layout, chain_bytes, checked_mesh
from jaxdisc.methods import measure
from jaxdisc.methods.assemble import axis_sizes
from jaxdisc.methods.maxent.build import INVALID, Built, Request, SolverOptions, build
from jaxdisc.methods.maxent.choose import INEXACT, NARROWEST, Dynamics, choose, estimate, scan_spans, widened
from jaxdisc.methods.maxent.grid import TensorGrid, by_rule, free_axes, kept_triangular
from jaxdisc.methods.maxent.schur import schur_bases
from jaxdisc.methods.maxent.truth import distribution_errors, true_moments
from jaxdisc.methods.measure import FREQUENCIES, tested_columns
from jaxdisc.processes.linear import LinearProcess, LinearSystem, is_rotatable, prepared, variable_pulls
from jaxdisc.processes.markov import JointProcess, MarkovProcess, Population
from jaxdisc.processes.nodes import NORMAL_SPACING, least_half_width

Shape = tuple[int, ...]

# The distribution error that `maxent` reaches when it is given no size, and within how many states.
DEFAULT_TOL = 1e-3
DEFAULT_STATES = 20_000
# A search gives up after this many larger grids in a row have gained little.
_IDLE_STEPS = 3


# --- The search ---


class Goal(NamedTuple):
    """What a search is for.

    Attributes:
        tol: The error in two moments to reach, if any.
        distribution_tol: The distribution error to reach, if any.
        max_states: The number of states to keep within, if any.
        lenient: Whether a miss is only a warning, as it is when the user stated no goal.
    """

    tol: float | None = None
    distribution_tol: float | None = None
    max_states: int | None = None
    lenient: bool = False


class Plan(NamedTuple):
    """A proposed grid.

    Attributes:
        shape: The points on every axis.
        spans: The half-width of each free axis in standard deviations, or zero for the process's own rule.
        rotation: For a VAR, the axes as columns, and `zeros` where they make its coefficients zero.
        error: Its estimated error in two moments, if it is meant for those. Otherwise it gets geometric ends.
        bends: As in `TensorGrid`.
    """

    shape: tuple[int, ...]
    spans: list[float]
    rotation: Any = None
    zeros: np.ndarray | None = None
    error: float = math.nan
    bends: Any = None

    @property
    def n_states(self) -> int:
        return math.prod(self.shape)

    def grid(self, process: MarkovProcess, moments: int) -> TensorGrid:
        """The grid itself, for a prepared process."""
        spans: Any = np.array([[span, span] for span in self.spans], process.dtype)
        grid = TensorGrid(self.shape, spans, self.rotation)
        if self.bends:
            grid = grid._replace(bends=np.array(self.bends, process.dtype))
        if not all(self.spans):
            grid = _with_own_spans(self.shape, moments, process, grid)
        is_for_distribution = math.isnan(self.error)
        grid = grid._replace(_zeros=self.zeros, _geometric_ends=is_for_distribution)
        return kept_triangular(process, grid)


@program(static=2, host=always)
def _with_own_spans(
    shape: tuple[int, ...], moments: int, process: MarkovProcess, grid: TensorGrid
) -> TensorGrid:
    """The grid with the process's own rule on the axes whose span is zero."""
    own = by_rule(shape, moments, grid.system(process))
    return own._replace(spans=xp.where(grid.spans > 0, grid.spans, own.spans), rotation=grid.rotation)


class Trial(NamedTuple):
    """A grid, its chain, the error in two moments, and the distribution error in each direction.

    An error is infinite unless it has been measured. `process` is the one whose axes the grid has, if that is a
    restatement of the one that the search began with.
    """

    grid: TensorGrid
    built: Built
    error: float = math.inf
    distribution: tuple[float, ...] = (math.inf,)
    process: MarkovProcess | None = None

    @property
    def n_states(self) -> int:
        return self.built.chain.n_states

    @property
    def is_nan(self) -> bool:
        return self.built.status.item() == INVALID

    def excess(self, goal: Goal) -> float:
        """The largest ratio of an error to its tolerance. The goal is met if that is at most one."""
        pairs = ((self.error, goal.tol), (max(self.distribution), goal.distribution_tol))
        return max(error / tol for error, tol in pairs if tol)


@program(host=in_numpy)
def _constant_axes(process: Any) -> Any:
    """Whether each free axis of a linear process never moves."""
    return process.system()._constants()


def _has_shockless_axis(process: MarkovProcess) -> bool:
    return any(axis.shockless for axis in process.axes)


class Search:
    """What the steps of one search share.

    Attributes:
        system: The process, prepared.
        last: The latest trial, from which a generator of proposals learns how its last one did.
        nearest: The trial that came nearest to the goal without meeting it.
        stalled: Whether the search for a distribution error ended because larger grids gained little.
        unbuilt: The plan of the best grid that fits, if it was too large and too far off to be worth building.
    """

    last: Trial
    nearest: Trial | None = None
    unbuilt: Any = None
    stalled = False

    def __init__(
        self,
        process: MarkovProcess,
        goal: Goal,
        options: SolverOptions,
        floor: Array | None = None,
        mesh: Mesh | None = None,
    ) -> None:
        self.process = process
        self.goal = goal
        self.options = options
        self.floor = floor
        self.mesh = mesh
        self.system = prepared(process)
        self.moments = options.moments

    @cached_property
    def _true(self) -> Population | None:
        return true_moments(self.process)

    @cached_property
    def _constants(self) -> list[int]:
        """The free axes that never move."""
        if not isinstance(self.process, LinearProcess):
            return []
        return np.flatnonzero(_constant_axes(self.system)).tolist()

    def shape(self, sizes: Iterable[int]) -> Shape:
        """The points on every axis, from those on the free ones. An axis that never moves gets one."""
        own = [1 if k in self._constants else n for k, n in enumerate(sizes)]
        return axis_sizes(self.process, own, 1)

    def fits(self, shape: Shape, zeros: Any = None) -> bool:
        """Whether a chain is within the limits on states and memory. `zeros` are those of a VAR's coefficients."""
        axes = self.process.axes
        states = math.prod(shape)
        if states > min(self.goal.max_states or math.inf, 2**31 - 1):
            return False
        layout = Layout(shape, tuple(axis.given for axis in axes), checked_mesh(self.mesh))
        parents = tuple(axis.parents for axis in axes)
        if zeros is not None and len(zeros) == len(shape):
            # An axis depends only on those for which its coefficient is not zero.
            parents = tuple(tuple(k for k, zero in enumerate(row) if not zero) for row in zeros)
        if isinstance(self.process, JointProcess) and not self.process.separable:
            # Joint rows make a dense matrix, which is one axis that depends on itself.
            layout = Layout.of((states,), layout.mesh)
            parents = ((0,),)
        return chain_bytes(layout, parents, self.process.dtype.itemsize) <= limits.chain_bytes

    def built(self, grid: TensorGrid) -> Trial:
        """A grid with its chain."""
        built = build(self.options, Request(self.process, grid, self.floor), self.mesh)
        return Trial(grid, jax.block_until_ready(built))

    def measured(self, trial: Trial, goal: Goal) -> Trial:
        """The trial with the errors that the goal bounds. Past two moments, the mass on short rows counts too."""
        if trial.is_nan:
            return trial
        chain = trial.built.chain
        stationary = chain._stationary()
        if not stationary.unique:
            return trial
        if goal.tol and stationary.trusted:
            found = measure.measure(chain, stationary.law, self.process)
            error, *_ = measure.errors(self._true, found.moments, found.conditional).tolist()
            if self.moments > 2:
                error = max(error, found.short_mass.item())
            trial = trial._replace(error=math.inf if math.isnan(error) else error)
        if goal.distribution_tol:
            errors = distribution_errors(chain, stationary.law, self.process).tolist()
            trial = trial._replace(distribution=tuple(math.inf if math.isnan(x) else x for x in errors))
        return trial

    def first_to_meet(self, goal: Goal, proposals: Iterable[TensorGrid]) -> Trial | None:
        """The first proposal that meets a goal, or else the nearest. A chain that is NaN ends the search."""
        self.nearest = None
        for grid in proposals:
            self.last = self.measured(self.built(grid), goal)
            if self.last.is_nan or self.last.excess(goal) <= 1:
                return self.last
            if self.nearest is None or self.last.excess(goal) < self.nearest.excess(goal):
                self.nearest = self.last
        return self.nearest


def within_tolerance(search: Search) -> Trial | None:
    """A small chain that meets the goal, or else the nearest one found. It is `None` if none worth building fits."""
    goal = search.goal
    if goal.distribution_tol:
        return search.first_to_meet(goal, _for_distribution(search, goal.distribution_tol))
    return smallest(search, goal.tol or 0)


# --- Proposals for a distribution error ---


def _for_distribution(search: Search, tol: float) -> Iterator[TensorGrid]:
    """Propose the rule's grid for `tol`, or the finest that fits, and then wider and finer ones while they gain."""
    rule = SpacingRule(search.process, search.moments)
    aim = finest_aim(search, rule, min(tol, COARSEST))
    # A tolerance that the user stated is not worth a trial if the finest grid that fits is far from it.
    if aim is None or not (search.goal.lenient or aim < 5 * tol):
        return
    plan = rule.plan(aim)
    steps = [0.0] * len(free_axes(search.process))
    least_excess = math.inf
    idle = -1  # How many grids in a row have gained little. The first one never counts.
    while True:
        yield plan.grid(search.system, search.moments)
        excess = search.last.excess(search.goal)
        idle = 0 if excess < 0.8 * least_excess else idle + 1
        least_excess = min(least_excess, excess)
        # After a grid that gained little, every axis grows.
        growing = [lacks or idle > 0 for lacks in _lacking(search, tol)]
        # A near miss takes a short step, and so does a grid for which a long one does not fit.
        is_near_miss = excess < 2 and not idle
        strides = (0.4, 0.2) if is_near_miss else (1, 0.5, 0.25)
        for stride in strides:
            longer = [step + stride if grows else step for step, grows in zip(steps, growing, strict=True)]
            plan = rule.plan(aim, longer)
            if search.fits(plan.shape, plan.zeros) and idle < _IDLE_STEPS:
                steps = longer
                break
        else:
            search.stalled = idle >= _IDLE_STEPS
            return


def finest_aim(search: Search, rule: "SpacingRule", least: float, widest_span: float = 0.0) -> float | None:
    """The smallest distribution error from `least` up whose plan fits, by bisection in its log."""

    def fits(log_error: float) -> bool:
        plan = rule.plan(math.exp(log_error), 0, widest_span)
        return search.fits(plan.shape, plan.zeros)

    most = 10 if _has_shockless_axis(search.process) else COARSEST
    low, high = math.log(least), math.log(most)
    if fits(low):
        return least
    if not fits(high):
        return None
    _, high = loops.bisect(fits, low, high, 12)
    return math.exp(high)


def _lacking(search: Search, tol: float) -> list[bool]:
    """Which free axes need more points. If the axes mix the variables, as a VAR's do, all are taken to.

    Under stochastic volatility, growing them all takes three times the states.
    """
    process = search.process
    errors = search.last.distribution
    axes = free_axes(process)
    columns = tested_columns(process, len(process.axes))
    if isinstance(process, LinearProcess) or len(errors) < len(columns):
        return [True] * len(axes)
    lacking = [errors[columns.index(k)] > tol for k in axes]
    return lacking if any(lacking) else [True] * len(axes)


# --- Proposals for two moments ---

# An exact grid with up to this many states is taken without looking for a smaller, inexact one.
_SMALL = 100
# The most standard deviations that a VAR's axes may span, in turn.
_CUTS = np.geomspace(1.1, 9, 72)
# How far past the feasible spacing they may go. The far stretches are tried only if no grid that meets the goal fits.
_NEAR_STRETCHES = (1, 1.06, 1.15)
_FAR_STRETCHES = (1.3, 1.6, 2.2, 4, 10, 100)


def smallest(search: Search, tol: float) -> Trial | None:
    """The smallest chain found that has two moments to `tol`, or else the most accurate one that fits."""
    goal = Goal(tol=tol)
    if is_rotatable(search.process):
        return search.first_to_meet(goal, _for_var(search, tol))
    best = search.first_to_meet(goal, _axis_by_axis(search, tol))
    if best is None or search.nearest is None or best.error > tol:
        return best
    # The last step may have been too long. Where half of it is enough, that saves up to a quarter of the states.
    missed, met = search.nearest.grid.shape, best.grid.shape
    halfway = tuple((min(missed[k], met[k]) + met[k]) // 2 for k in free_axes(search.process))
    if search.shape(halfway) in (missed, met):
        return best
    smaller = search.measured(search.built(automatic_grid(search, halfway)), goal)
    return smaller if smaller.error <= tol else best


def automatic_grid(search: Search, sizes: Shape) -> TensorGrid:
    """The automatic grid with these points on the free axes, refined for the very error that the goal bounds."""
    return choose(search.process, search.shape(sizes), search.moments, weight=1.0).grid


def _for_var(search: Search, tol: float) -> Iterator[TensorGrid]:
    """Propose grids for a VAR's two moments.

    A small exact grid comes first. Next is the smallest grid whose estimated error is within `tol`, then larger ones if
    the estimate proves too low, and last the best that fits.
    """
    system = jax.device_get(search.system)
    bases = on_host(schur_bases, system)

    def plans_for(stretches: Iterable[float]) -> list[Plan]:
        return on_host(partial(_plans, search, stretches), system, bases)

    def first_that_fits(plans: Iterable[Plan]) -> Plan | None:
        return next((plan for plan in plans if search.fits(plan.shape, plan.zeros)), None)

    # Most VARs have a small exact grid.
    equal_shapes = (search.shape([n] * system.size) for n in range(_SMALL, 2, -1))
    small = next((shape for shape in equal_shapes if math.prod(shape) <= _SMALL), None)
    exact = _trimmed(search, small, bases) if small else None
    if exact:
        yield exact

    plans = plans_for(_NEAR_STRETCHES)
    aim = 0.8 * tol
    states_tried = 0
    for _ in range(2 * _IDLE_STEPS):
        plan = first_that_fits(x for x in plans if x.error <= aim and x.n_states > states_tried)
        if plan is None:
            break
        # Only the first plan's shape is scanned for an exact grid.
        exact = None if states_tried else _trimmed(search, plan.shape, bases)
        yield exact or plan.grid(search.system, search.moments)
        # That missed, so we aim lower in proportion to the miss, and by at least a half.
        aim = min(aim, plan.error or aim) * min(0.8 * tol / search.last.error, 0.5)
        states_tried = plan.n_states

    # No grid that meets the goal fits, so we take the best that does, unless it is both large and far off.
    plans += plans_for(_FAR_STRETCHES)
    plan = first_that_fits(sorted(plans, key=lambda x: x.error))
    if plan and plan.error > 5 * (search.goal.tol or math.inf) and plan.n_states > thresholds.DENSE:
        search.unbuilt = plan
        return
    if plan and plan.n_states != states_tried:
        yield plan.grid(search.system, search.moments)
    # Within a small budget, it is then refined by trial chains.
    shape = plan.shape if plan else search.shape([search.moments + 1] * system.size)
    if (search.goal.max_states or math.inf) <= thresholds.DENSE and search.fits(shape):
        yield automatic_grid(search, shape)


def _trimmed(search: Search, shape: Shape, bases: Array) -> TensorGrid | None:
    """An exact grid of this shape less any points that it can spare, if the scan finds one."""

    def exact_on(shape: Shape) -> TensorGrid | None:
        grid, score = on_host(partial(scan_spans, shape, 2), search.system, bases)
        return kept_triangular(search.system, grid) if score < INEXACT else None

    # The scan can vouch for two moments only.
    if search.moments > 2:
        return None
    grid = exact_on(shape)
    if grid is None:
        return None
    size = search.system.size
    for k in range(size):
        while grid.shape[k] > 3:
            sizes = _with_entry(grid.shape[:size], k, grid.shape[k] - 1)
            smaller = exact_on(search.shape(sizes))
            if smaller is None:
                break
            grid = smaller
    return grid if search.fits(grid.shape, grid._zeros) else None


def _with_entry(sizes: Shape, k: int, n: int) -> Shape:
    """These sizes, but with `n` points on axis `k`."""
    return (*sizes[:k], n, *sizes[k + 1 :])


def _plans(search: Search, stretches: Iterable[float], system: Any, bases: Any) -> list[Plan]:
    """The grids of `_sized_by_rule`, each with its estimated error, from the fewest states to the most."""
    moments = search.moments
    axes = Dynamics.of(system, for_estimate=True).rotated(bases.rotations[:, None])
    # Each moment past the second needs the mean almost a shock's deviation further from the ends.
    clearance = 0.95 * max(moments - 2, 0) * math.sqrt(axes.variances[1])
    plans = []
    for stretch in stretches:
        sizes, halves = _sized_by_rule(axes, max(moments, 2), stretch)
        errors = estimate(axes, sizes, int(sizes.max()), halves, clearance)
        spans = halves / axes.std
        for basis, cut in np.ndindex(errors.shape):
            shape = search.shape(sizes[basis, cut].astype(int).tolist())
            error = float(errors[basis, cut])
            # A basis that is not triangular has slow products.
            if error < math.inf and (bases.triangular[basis] or math.prod(shape) <= thresholds.DENSE):
                rotation, zeros = bases.rotations[basis], bases.zeros[basis]
                plans.append(Plan(shape, spans[basis, cut].tolist(), rotation, zeros, error))
    return sorted(plans, key=lambda x: (x.n_states, x.error))


def _sized_by_rule(axes: Any, moments: int, stretch: float) -> tuple[Any, Any]:
    """The points and the half-widths, `(bases, cuts, K)`, of the smallest grids that are exact out to each cut.

    An axis is as wide as its end rows need, but no wider than the cut. A mean that is `off` from a node can match its
    variance `v` on a spacing `h` while `off (h - off) < v`, which always holds if `h` is under two shock deviations.
    """
    widest = _CUTS[None, :, None] * axes.std
    variance = float(axes.variances[0])
    spacing: Any
    if moments > 2:
        halves = widest
        spacing = 0.97 * NORMAL_SPACING * math.sqrt(4 / max(moments, 4) * variance)
    else:
        halves = widened(axes, np.minimum(NARROWEST * axes.std, widest), widest)
        off = np.minimum((1 - abs(axes.own)) * halves + axes.pulls(halves), math.sqrt(variance))
        spacing = 0.99 * (off + variance / off)
    sizes = np.ceil(2 * halves / spacing / stretch) + 1
    return np.maximum(sizes, moments + 1), halves


def _axis_by_axis(search: Search, tol: float) -> Iterator[TensorGrid]:
    """Propose grids for the two moments of a process that is not rotated.

    We start from the fewest points, try more on each axis in turn, and go on from the best. If no axis gains by itself,
    all grow together.
    """
    fewest = search.moments + 1
    # The points that an axis with no shock needs are known in closed form. Any other axis has a zero here.
    singular = _has_shockless_axis(search.process)
    if singular:
        needed = SpacingRule(search.process, search.moments).lottery_points(max(tol, 1e-6))
    else:
        needed = [0] * len(free_axes(search.process))

    def fitted(sizes: Shape, keep: int = -1) -> Shape | None:
        """These sizes within the limits. To get there, axes with no shock give up points, except for axis `keep`."""
        while not search.fits(search.shape(sizes)):
            spare = [k for k, n in enumerate(sizes) if needed[k] and n > fewest and k != keep]
            if not spare:
                return None
            k = max(spare, key=lambda k: sizes[k] / needed[k])
            sizes = _with_entry(sizes, k, int(0.98 * sizes[k]))
        return sizes

    def grown(sizes: Shape, k: int, factor: float) -> Shape | None:
        """These sizes with as near to `factor` times the points on axis `k` as fits."""
        wanted = max(int(factor * sizes[k]), sizes[k] + 1)
        if wanted % 2 == 0:
            wanted += 1  # An odd number keeps a node at the center.
        for n in range(wanted, sizes[k], -1):
            if larger := fitted(_with_entry(sizes, k, n), keep=k):
                return larger
        return None

    sizes = fitted(tuple(max(n, fewest) for n in needed))
    if not sizes:
        return
    yield automatic_grid(search, sizes)
    error = search.last.error
    least_error = error
    # Axes with no shock grow only to meet a tolerance.
    growing = [k for k, n in enumerate(needed) if search.goal.tol or not n]
    patience = 1 if singular else _IDLE_STEPS + 1
    idle = 0
    # While the error is still large, we allow three more steps that gain little.
    while idle < (patience + 3 if least_error > 0.03 else patience):
        factor = 1.8 if error > 10 * tol else 1.4
        options = [grown(sizes, k, factor) for k in growing]
        errors = {}
        for option in sorted(filter(None, options), key=math.prod):
            yield automatic_grid(search, option)
            errors[option] = search.last.error
        if not errors:
            return

        choice = min(errors, key=lambda option: errors[option])
        # This has on each axis the most points that any option gave it.
        together = tuple(map(max, sizes, *errors))
        gains_little = errors[choice] > 0.9 * error
        if gains_little and together not in errors and search.fits(search.shape(together)):
            yield automatic_grid(search, together)
            errors[together] = search.last.error
            choice = together

        sizes = choice
        error = errors[choice]
        if error < 0.9 * least_error:
            least_error = error
            idle = 0
        else:
            idle += 1


# --- The rule for a distribution error ---
# An even grid errs in two ways. Cutting a normal law off at `s` standard deviations loses about `exp(-s² / 2)`. Nodes
# that are `h` shock deviations apart confuse the frequencies `u` and `u - 2 pi / h` in a row's characteristic function.
# So each axis gets the span and the spacing at which both errors are at the tolerance. A VAR takes the Schur basis that
# then has the fewest states. A linear axis whose shock is not normal reaches as much further as its stationary law
# does, and has its nodes closest at the center. Any other axis gets as many points, and places them by its family's
# own rule.

# A step of refinement widens the span by this factor, and narrows the spacing by as much.
GROWTH = 1.22
# Past this distribution error the grids are too coarse for their rows to match two moments.
COARSEST = 0.05
# A row can match its variance only between nodes that are under two shock deviations apart.
_WIDEST = 1.9
# A model's curvature shows between nodes even if the shock is a tiny part of the whole variance.
_LEAST_FREQUENCY = 0.45
# Under a shock that is not normal, the spacing at the center over that for a normal as sharp, and the most bend.
_FINER = 0.7
_MOST_BEND = 2.0


class Needs(NamedTuple):
    """What the free axes need. Each field has an entry for each.

    Attributes:
        ratio: The axis's standard deviation over that of its smallest shock.
        frequency: The highest frequency of the distribution error, per standard deviation of that shock.
        reach: How many times further than a normal's its tails go.
        normal: Whether its law is normal.
        smoothness: That of its shock if it is linear and not normal, and else zero.
        constant: Whether it never moves.
        pulls: How far a standard deviation of each free axis moves its mean, in its own, if that is linear.
        gain: Zero if it has a shock, and else as in `MarkovProcess._rounding_gains`.
    """

    ratio: Any
    frequency: Any
    reach: Any
    normal: Any
    smoothness: Any
    constant: Any
    pulls: Array
    gain: Any


class SpacingRule:
    """The rule for one process.

    Attributes:
        all_normal: Whether the law of every free axis is normal, which is where the rule is reliable.
    """

    def __init__(self, process: MarkovProcess, moments: int) -> None:
        self.process = process
        self.moments = moments
        rotations, zeros, needs = jax.device_get(_needs_by_basis(prepared(process)))
        self.all_normal = bool(needs.normal.all())
        # For each basis, its rotation, its zeros and what each axis needs.
        self._bases = []
        for k in range(len(needs.ratio)):
            # A VAR's own basis comes first. It is left out unless it is triangular, as it would have slow products.
            if zeros is not None and k == 0 and not zeros[0].any():
                continue
            fields = [field[k].tolist() for field in needs]
            axes = [Needs(*values) for values in zip(*fields, strict=True)]
            self._bases.append((None, None, axes) if zeros is None else (rotations[k], zeros[k], axes))

    def plan(self, tol: float, steps: Any = 0.0, widest_span: float = 0.0) -> Plan:
        """The plan for a distribution error.

        Args:
            tol: That error.
            steps: How many steps of refinement to take from there: one number, or one for each free axis.
            widest_span: How far a span may be widened so that the rows at its ends match two moments.
        """
        # Past `COARSEST`, only axes with no shock lose points: the variance that they may add has no cap.
        added_variance = tol
        tol = min(tol, COARSEST if _has_shockless_axis(self.process) else 0.3)
        # This is the span at which a normal law's tails are within the tolerance.
        cut = math.sqrt(-2 * math.log(tol))
        plans = []
        for rotation, zeros, axes in self._bases:
            axis_steps = steps if isinstance(steps, list) else [steps] * len(axes)
            least_spans = _with_room_at_ends(axes, [cut * GROWTH**step for step in axis_steps], widest_span)
            sizes, spans, bends = [], [], []
            for needs, step, least_span in zip(axes, axis_steps, least_spans, strict=True):
                size, span, bend = self._axis(needs, least_span, step, tol, added_variance)
                sizes.append(size)
                spans.append(span)
                bends.append(bend)
            shape = axis_sizes(self.process, sizes, 1)
            plans.append(Plan(shape, spans, rotation, zeros, bends=bends if any(bends) else None))
        return min(plans, key=lambda x: x.n_states)

    def _axis(
        self, needs: Needs, span: float, step: float, tol: float, added_variance: float
    ) -> tuple[int, float, float]:
        """The points, the span and the bend of one axis, from the span that it would need if it were normal."""
        # Higher moments need closer nodes.
        widest = _WIDEST if self.moments < 3 else 1.68 * (4 / max(self.moments, 4)) ** 0.5
        spacing = min(_spacing(needs.frequency, tol) / GROWTH**step, widest)
        gaps_needed = 2 * span * needs.reach * needs.ratio / spacing
        bend = self._bend(_FINER * spacing * needs.smoothness / widest)
        if needs.smoothness:
            # At the center, bent nodes are closer than even ones by this factor.
            crowding = bend / math.sinh(bend) if bend else 1
            gaps_needed *= crowding / _FINER
        if needs.gain:
            # Two nodes `h` apart add `h² / 6` to a row's variance, and `gain` times that to the whole law's.
            weight = (0.37 * needs.gain + 2) * min(max(needs.frequency / max(FREQUENCIES), 1), 2)
            gaps_needed = 2 * span * GROWTH**step * math.sqrt(weight / (6 * added_variance))
        # The cap also catches a count that is infinite or NaN.
        gaps = max(math.ceil(gaps_needed if gaps_needed < 1e6 else 1e6), self.moments)

        if needs.smoothness:
            reach = needs.reach
        elif needs.normal:
            reach = 1
        else:
            reach = 0  # A span of zero leaves the nodes to the process's own rule.
        # Rounding up leaves some room, which span and spacing share.
        span *= (gaps / gaps_needed) ** 0.5 * reach
        return (1, 1.0, bend) if needs.constant else (gaps + 1, span, bend)

    def _bend(self, central: float) -> float:
        """The bend of nodes whose spacing at the center is this share of the widest that rows allow. Zero has none."""
        shock = getattr(self.process, "shock", None)
        if not central or shock is None or shock.lowest() is not None:
            return 0.0
        return min(math.acosh(max(1 / central, 1)), _MOST_BEND)

    def lottery_points(self, tol: float) -> list[int]:
        """For each free axis with no shock, about the points at which its added variance is `tol`. Others get zero."""
        _, _, axes = self._bases[0]
        gains = [needs.gain for needs in axes]
        # The axes with no shock share the tolerance equally.
        n_shockless = sum(1 for gain in gains if gain)
        return [math.ceil(4 * math.sqrt(gain * n_shockless / (6 * tol))) for gain in gains]


@program(host=in_numpy)
def _needs_by_basis(process: Any) -> tuple[Any, Any, Needs]:
    """The rotations to choose from, where each makes the coefficients zero, and a stack with what its axes need."""
    system = process.system()
    if not is_rotatable(process):
        return None, None, loops.member(_needs(system), None)
    rotations, zeros, _ = schur_bases(system)
    return rotations, zeros, loops.vmap(lambda rotation: _needs(system.rotated(rotation)), rotations)


def _needs(system: Any) -> Needs:
    """What a process's free axes need, from their laws at the middle of the grid."""
    dtype = system.dtype
    free = free_axes(system)
    # A lag is at the middle of the axis that it lags, and a given chain stays at zero.
    middles = [xp.zeros((), dtype)] * len(system.axes)
    for k, axis in enumerate(system.axes):
        middle = system.middle(k) if axis.free else middles[k if axis.size else axis.lag_of]
        middles[k] = xp.asarray(middle, dtype)
    singular = _has_shockless_axis(system)
    all_linear = isinstance(system, LinearSystem) and (system.gaussian or system.shifts or singular)

    by_axis = []
    for k, gain in zip(free, system._rounding_gains(), strict=True):
        law = system.conditional(k, middles, [middles[g] for g in system.axes[k].given])
        ratio = system._spread(k, law)
        reach = xp.nan_to_num(xp.asarray(law.shock.reach(), dtype).mean(), nan=2)
        linear = system.axes[k].autoregressive or all_linear
        normal = linear & (abs(reach - 1) < 0.01) & (abs(law.shock.smoothness(dtype) - 1) < 0.05)
        # A shock with a sharp density counts as a smaller normal one.
        sharp_ratio = ratio / xp.where(normal, 1, law.shock.smoothness(dtype))
        # A linear axis is a sum of past shocks. With little persistence, though, a bounded shock's own rule places the
        # nodes better.
        summed = all_linear & ~normal & ((law.shock.lowest() is None) | (ratio > 1.2))
        # The stationary law keeps the share `1 / (2 ratio² - 1)` of the shock's excess kurtosis.
        excess_kurtosis = 3 * xp.maximum(reach**2 - 1, 0) / (2 * ratio**2 - 1)
        by_axis.append(
            Needs(
                ratio=sharp_ratio,
                frequency=max(FREQUENCIES) / sharp_ratio,
                reach=xp.where(summed, 1 + xp.sqrt(excess_kurtosis) / 2, reach),
                normal=normal,
                smoothness=xp.where(summed, ratio / sharp_ratio, 0),
                constant=False,
                pulls=xp.zeros(len(free), dtype),
                gain=gain,
            )
        )
    needs = Needs(*(xp.asarray(field) for field in zip(*by_axis, strict=True)))
    if not isinstance(system, LinearSystem):
        return needs

    # A combination of the variables may be far less persistent than any axis. `shares` is the most of any
    # combination's variance that each axis's shock accounts for.
    loadings = system.axes_in_units[xp.asarray(tested_columns(system, len(system.coefs)))]
    cov = dot(loadings, system.cov, loadings.T)
    shock_loadings = loadings[:, : system.size]
    ridge = xp.where(diagonal(cov) > 0, epsilon(cov) ** 0.75 * diagonal(cov), 1)
    shares = (shock_loadings * solve(cov + xp.diag(ridge), shock_loadings)).sum(0)
    pulls = variable_pulls(system.coefs[: system.size], system.axes) * system.std[None] / system.std[:, None]
    frequency = needs.frequency * system.std * xp.sqrt(shares)
    return needs._replace(frequency=frequency, pulls=pulls, constant=system._constants())


def _aliasing(spacing: float, frequency: float) -> float:
    """The error in a row's characteristic function at a frequency, with both that and the spacing in shock units.

    It is the first term of Poisson's summation formula, less the part that matching two moments removes.
    """
    alias = 2 * math.pi / spacing
    product = alias * frequency
    return math.exp(-(alias**2 + frequency**2) / 2) * (math.expm1(product) - product - product**2 / 2)


@lru_cache(maxsize=256)
def _spacing(frequency: float, tol: float) -> float:
    """The widest spacing, in shock deviations, at which aliasing is within `tol`."""
    frequency = min(max(frequency, _LEAST_FREQUENCY), 3)
    within_tol, _ = loops.bisect(lambda spacing: _aliasing(spacing, frequency) > tol, 0.2, _WIDEST, 20)
    return within_tol


def _with_room_at_ends(axes: list[Needs], spans: list[float], most: float) -> list[float]:
    """The spans, widened up to `most` where the other axes would push a row's mean too near an end for its variance."""
    spans = list(spans)
    # Widening one axis pulls the others' means outward, so this takes several passes.
    for _ in range(2 * len(axes)):
        for k, needs in enumerate(axes):
            own = min(needs.pulls[k], 1 - 1e-9)
            variance = 0 if needs.gain else 1.1 / needs.ratio**2
            pull = sum(needs.pulls[j] * span for j, span in enumerate(spans) if j != k)
            spans[k] = max(spans[k], min(least_half_width(own, pull, variance), most))
    return spans
