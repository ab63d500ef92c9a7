"""The one loop that sizes a grid: build and measure each proposal's chain, until one meets the goal."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

from jaxdisc.base.limits import limits
from jaxdisc.chain.layout import Layout, checked_mesh
from jaxdisc.chain.tabulate import chain_bytes
from jaxdisc.methods import measure
from jaxdisc.methods.maxent.build import build
from jaxdisc.methods.maxent.nodes.pinned import Grid
from jaxdisc.methods.maxent.reference import distribution_errors, true_moments
from jaxdisc.methods.maxent.request import INVALID, Built, Request, SolverOptions
from jaxdisc.methods.sizes import axis_sizes
from jaxdisc.processes.joint import JointProcess
from jaxdisc.processes.linear import prepared
from jaxdisc.processes.markov import MarkovProcess, Population

Shape = tuple[int, ...]
# What `maxent` reaches when it is given no size, and within how many states.
DEFAULT_TOL, DEFAULT_STATES = 1e-3, 20_000


class Goal(NamedTuple):
    """Errors to reach, and a number of states to keep within. If it is `lenient`, a miss is only a warning."""

    tol: float | None = None
    distribution_tol: float | None = None
    max_states: int | None = None
    lenient: bool = False


class Trial(NamedTuple):
    """A grid, its chain, the error in two moments, and the distribution error in each direction.

    An error is infinite unless it has been measured.
    """

    grid: Grid
    built: Built
    error: float = math.inf
    distribution: tuple[float, ...] = (math.inf,)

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


class Search:
    """What the steps of one search share.

    Attributes:
        system: The process, prepared.
        last: The latest trial, from which a generator of proposals learns how its last one did.
        nearest: The trial that came nearest to the goal without meeting it.
        unbuilt: The plan of the best grid that fits, if it was too large and too far off to be worth building.
    """

    last: Trial
    nearest: Trial | None = None
    unbuilt: Any = None

    def __init__(
        self, process: MarkovProcess, goal: Goal, options: SolverOptions, floor: Any = None, mesh: Any = None
    ) -> None:
        self.process, self.goal, self.options, self.floor, self.mesh = process, goal, options, floor, mesh
        self.system, self.moments = prepared(process), options.moments

    @cached_property
    def _true(self) -> Population | None:
        return true_moments(self.process)

    def shape(self, sizes: Iterable[int]) -> Shape:
        """The points on every axis, from those on the free ones."""
        return axis_sizes(self.process, list(sizes), 1)

    def fits(self, shape: Shape, zeros: Any = None) -> bool:
        """Whether a chain is within the limits on states and memory. `zeros` are those of a VAR's coefficients."""
        axes, states = self.process.axes, math.prod(shape)
        if states > min(self.goal.max_states or math.inf, 2**31 - 1):
            return False
        layout = Layout(shape, tuple(x.given for x in axes), checked_mesh(self.mesh))
        parents = tuple(x.parents for x in axes)
        if zeros is not None and len(zeros) == len(shape):
            parents = tuple(tuple(k for k, zero in enumerate(row) if not zero) for row in zeros)
        if isinstance(self.process, JointProcess) and not self.process.separable:
            layout, parents = Layout.of((states,), layout.mesh), ((0,),)
        return chain_bytes(layout, parents, self.process.dtype.itemsize) <= limits.chain_bytes

    def built(self, grid: Grid) -> Trial:
        """A grid with its chain."""
        return Trial(grid, build(self.options, Request(self.process, grid, self.floor), self.mesh))

    def measured(self, trial: Trial, goal: Goal) -> Trial:
        """The trial with the errors that the goal bounds. Past two moments, the mass on short rows counts too."""
        chain = trial.built.chain
        if trial.is_nan or not (law := chain._stationary()).unique:
            return trial
        if goal.tol and law.trusted:
            found = measure.measure(chain, law.law, self.process)
            error = measure.errors(self._true, found.moments, found.conditional).tolist()[0]
            error = max(error, found.short_mass.item()) if self.moments > 2 else error
            trial = trial._replace(error=math.inf if math.isnan(error) else error)
        if goal.distribution_tol:
            errors = distribution_errors(chain, law.law, self.process).tolist()
            trial = trial._replace(distribution=tuple(math.inf if math.isnan(x) else x for x in errors))
        return trial

    def first_to_meet(self, goal: Goal, proposals: Iterable[Grid]) -> Trial | None:
        """The first proposal that meets a goal, or else the nearest. A chain that is NaN ends the search."""
        self.nearest = None
        for grid in proposals:
            self.last = self.measured(self.built(grid), goal)
            if self.last.is_nan or self.last.excess(goal) <= 1:
                return self.last
            self.nearest = min(self.nearest or self.last, self.last, key=lambda x: x.excess(goal))
        return self.nearest
