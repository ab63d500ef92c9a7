"""A stated accuracy or number of states, and the judging of grids against it by the chains that they give."""

import math
from functools import cached_property
from typing import Any, NamedTuple

from jaxdisc.base.limits import format_bytes, limits
from jaxdisc.chain.layout import Layout, checked_mesh
from jaxdisc.chain.tabulate import chain_bytes
from jaxdisc.methods import measure
from jaxdisc.methods.maxent.build import build
from jaxdisc.methods.maxent.nodes.pinned import Grid
from jaxdisc.methods.maxent.reference import true_moments
from jaxdisc.methods.maxent.request import Request, SolverOptions
from jaxdisc.methods.maxent.shortfall import Built, require_numbers
from jaxdisc.methods.sizes import axis_sizes
from jaxdisc.processes.joint import JointProcess
from jaxdisc.processes.markov import MarkovProcess, Population

Shape = tuple[int, ...]


# What `maxent` reaches when it is given no size, and within how many states.
DEFAULT_TOL, DEFAULT_STATES = 1e-3, 20_000


class Goal(NamedTuple):
    """Errors to reach, and a number of states to keep within. If it is `lenient`, a miss is only a warning."""

    tol: float | None
    max_states: int | None
    distribution_tol: float | None = None
    lenient: bool = False


class Trial(NamedTuple):
    """A grid, its chain and that chain's error."""

    grid: Grid
    built: Built
    error: float


class Search:
    """A search for a goal: what fits within its limits, and the best chain that has been built so far."""

    def __init__(
        self, process: MarkovProcess, goal: Goal, options: SolverOptions, floor: Any = None, mesh: Any = None
    ) -> None:
        self.process, self.goal, self.options, self.floor, self.mesh = process, goal, options, floor, mesh
        # Without a tolerance, a chain that is exact but for rounding ends the search.
        self.enough = goal.tol or (1e-10 if process.dtype.itemsize > 4 else 3e-5)
        self.best: Trial | None = None
        # The estimated error and the states of the best grid, if that was not worth building.
        self.estimate: tuple[float, int] | None = None

    @cached_property
    def true(self) -> Population | None:
        return true_moments(self.process)

    @property
    def limit(self) -> str:
        """The limit on the chain's size, for a message."""
        most = self.goal.max_states
        return (
            f"max_states={most}"
            if most
            else f"the limit of {format_bytes(limits.chain_bytes)} (jd.limits.chain_bytes)"
        )

    def shape(self, sizes: Any) -> Shape:
        return axis_sizes(self.process, list(sizes), 1)

    def fits(self, shape: Shape, reach: list[int] | None = None) -> bool:
        axes, states = self.process.axes, math.prod(shape)
        if states > min(self.goal.max_states or math.inf, 2**31 - 1):
            return False
        layout = Layout(shape, tuple(x.given for x in axes), checked_mesh(self.mesh))
        parents = tuple(x.parents for x in axes) if reach is None else tuple(tuple(range(x)) for x in reach)
        if isinstance(self.process, JointProcess) and not self.process.separable:
            layout, parents = Layout.of((states,), layout.mesh), ((0,),)
        return chain_bytes(layout, parents, self.process.dtype.itemsize) <= limits.chain_bytes

    def tried(self, grid: Grid, moments: bool = True) -> Trial:
        """A grid's chain, and its error in the `moments` if that is wanted.

        Past two moments, the mass on rows that fall short counts as an error too.
        """
        built, error = build(self.options, Request(self.process, grid, self.floor), self.mesh), math.inf
        require_numbers(built, self.process)
        if moments and (law := built.chain._stationary()).unique and law.trusted:
            found = measure.measure(built.chain, law.law, self.process)
            error = measure.errors(self.true, found.moments, found.conditional).tolist()[0]
            error = max(error, found.short_mass.item()) if self.options.moments > 2 else error
        return Trial(grid, built, math.inf if math.isnan(error) else error)

    def attempt(self, grid: Grid) -> float:
        """The error of a grid's chain, which is kept if it is the best so far."""
        found = self.tried(grid)

        def rank(tried: Trial) -> tuple[float, int]:
            return max(tried.error, self.enough), tried.built.chain.n_states

        self.best = min(filter(None, (self.best, found)), key=rank)
        return found.error
