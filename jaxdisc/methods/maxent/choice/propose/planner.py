"""Shapes and grids for a VAR that should reach a given error."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from jaxdisc.base import thresholds
from jaxdisc.methods.maxent.choice import automatic
from jaxdisc.methods.maxent.choice.goal import Search, Shape
from jaxdisc.methods.maxent.choice.propose import shapes
from jaxdisc.methods.maxent.choice.propose.bases import SearchOptions
from jaxdisc.methods.maxent.choice.refine import descent
from jaxdisc.methods.maxent.nodes.pinned import Grid
from jaxdisc.processes.linear import prepared


class Proposal(NamedTuple):
    """A VAR's shape, its estimated errors in all and by axis, whether it is within the limits, and its grid."""

    shape: Shape
    error: float
    each: list[float]
    fits: bool
    grid: Callable[[], Grid]


class Planner:
    """Proposes grids for a VAR without building them, so that trying a size compiles nothing."""

    def __init__(self, run: Search) -> None:
        self.run, self.system = run, prepared(run.process)
        self.moments = max(run.options.moments, 2)
        fewest = (self.moments + 1,) * self.system.size
        self.bases = descent.search_spans(SearchOptions.of(fewest, self.moments, True), self.system, fewest)[
            1
        ]

    def within(self, budget: float, margin: float = 0.0) -> list[Proposal]:
        """For each basis, the smallest shape on which no axis errs by more than the budget."""
        sized, proposals = shapes.smallest(self.moments, self.system, self.bases, budget, margin), []
        columns = (x.tolist() for x in (sized.sizes, sized.each, sized.error, self.bases.zeros))
        for index, (sizes, each, error, zeros) in enumerate(zip(*columns, strict=True)):
            shape, reach = self.run.shape(map(int, sizes)), [row.count(False) for row in zeros]
            # A basis that is not triangular has slow products.
            if error < math.inf and (
                index or min(reach) < len(reach) or math.prod(shape) <= thresholds.DENSE
            ):

                def grid(shape: Shape = shape, index: int = index) -> Grid:
                    return automatic.pinned(self.system, shape, shapes.candidate_of(self.bases, sized, index))

                fits = self.run.fits(shape, reach if len(reach) == len(shape) else None)
                proposals.append(Proposal(shape, error, each, fits, grid))
        return proposals

    def reaching(self, tol: float, margin: float = 0.0) -> Proposal | None:
        """The smallest shape whose estimate is at most `tol`."""
        shares = (1, 0.65, 0.4, 1 / (self.system.size + 1))
        found = [x for share in shares for x in self.within(share * tol, margin) if x.error <= tol]
        return min(found, key=lambda x: (not x.fits, math.prod(x.shape), x.error), default=None)

    def best_fitting(self) -> Proposal | None:
        """The shape within the limits whose estimate is least."""
        low, high = math.log(self.run.enough / 10), math.log(100)
        found: list[Proposal] = []
        for _ in range(9):
            middle = (low + high) / 2
            fitting = [x for x in self.within(math.exp(middle)) if x.fits]
            low, high, found = (low, middle, found + fitting) if fitting else (middle, high, found)
        return min(found, key=lambda x: x.error, default=None)

    def exact(self, shape: Shape) -> Grid | None:
        """An exact grid of this shape, if the search finds one."""
        sizes, options = shape[: self.system.size], automatic.options_for(self.system, shape, self.moments)
        best, _, unsolved = descent.search_spans(options, self.system, sizes)
        return None if unsolved else automatic.pinned(self.system, shape, best)

    def small_exact(self, candidates: list[Shape]) -> Grid | None:
        """The first of these shapes that has an exact grid, less any points that it can spare."""
        grid = next(filter(None, map(self.exact, candidates)), None)
        for k in range(self.system.size):
            while grid and grid.shape[k] > 3:
                fewer = (n - (j == k) for j, n in enumerate(grid.shape[: self.system.size]))
                if not (smaller := self.exact(self.run.shape(fewer))):
                    break
                grid = smaller
        return grid

    def equal(self, counts: Iterable[int], most: float) -> list[Shape]:
        """The shapes with these points on every axis that have at most so many states, and might be exact."""
        size, found = (
            self.system.size,
            (self.run.shape([n] * self.system.size) for n in counts if self.moments == 2),
        )
        reach = list(range(1, size + 1))
        return [
            x for x in found if math.prod(x) <= most and self.run.fits(x, reach if len(x) == size else None)
        ]

    def filled(self, shape: Shape, errors: list[float]) -> Shape:
        """A shape with the states that are left over spent on the axes that err most."""
        sizes, each = list(shape[: self.system.size]), list(errors)
        while open_axes := [
            k
            for k in range(len(sizes))
            if self.run.fits(self.run.shape(n + (j == k) for j, n in enumerate(sizes)))
        ]:
            k = max(open_axes, key=each.__getitem__)
            sizes[k], each[k] = sizes[k] + 1, each[k] / 2
        return self.run.shape(sizes)
