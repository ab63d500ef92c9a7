"""Grids for a VAR that should reach a given error in two moments. None is built, so trying a size compiles nothing."""

import math
from collections.abc import Iterator

import jax

from jaxdisc.base import thresholds
from jaxdisc.methods.maxent.choice.propose import shapes
from jaxdisc.methods.maxent.choice.propose.plan import Plan
from jaxdisc.methods.maxent.choice.refine.rotated import SearchOptions, search_spans
from jaxdisc.methods.maxent.choice.size.search import Search, Shape
from jaxdisc.methods.maxent.nodes.pinned import Grid, kept_triangular

# The estimate has to come in this far under the tolerance.
_SAFETY = 0.8


class Planner:
    """The proposals for one search."""

    def __init__(self, search: Search) -> None:
        self.search, self.system, self.moments = search, search.system, max(search.moments, 2)
        fewest = search.shape([self.moments + 1] * self.system.size)
        # The first stage of refinement finds the bases, and is compiled anyway.
        self.bases = jax.device_get(self._first_stage(fewest)[1].grid)

    def _first_stage(self, shape: Shape) -> tuple:
        options = SearchOptions.of(self.system, shape, self.moments)
        return search_spans(options, self.system, shape[: self.system.size])

    def fits(self, plan: Plan) -> bool:
        """Whether the plan's chain is within the limits on states and memory."""
        return self.search.fits(plan.shape, plan.zeros)

    def _within(self, budget: float, margin: float = 0.0) -> Iterator[Plan]:
        """In each basis, the smallest shape on which no axis errs by more than the budget."""
        found = shapes.smallest(self.moments, self.system, self.bases.rotation, budget, margin)
        for k, (sizes, spans, error) in enumerate(zip(*(x.tolist() for x in found), strict=True)):
            shape = self.search.shape(map(int, sizes))
            plan = Plan(shape, spans, self.bases.rotation[k], self.bases._zeros[k], error)
            # A basis that is not triangular has slow products.
            if error < math.inf and (k or plan.zeros.any() or plan.n_states <= thresholds.DENSE):
                yield plan

    def reaching(self, tol: float, margin: float = 0.0) -> Plan | None:
        """The smallest plan whose estimate is within `tol`, preferring one that fits."""
        # The errors of the axes add up, but seldom in the same moment, so each may often take more than its share.
        aim, shares = _SAFETY * tol, (1, 0.65, 0.4, 1 / (self.system.size + 1))
        plans = [x for share in shares for x in self._within(share * aim, margin) if x.error <= aim]
        return min(plans, key=lambda x: (not self.fits(x), x.n_states, x.error), default=None)

    def best_fitting(self, tol: float) -> Plan | None:
        """The plan within the limits whose estimate is least, by bisection on the error that an axis may have."""
        low, high, plans = tol / 10, 100.0, []
        for _ in range(9):
            middle = math.sqrt(low * high)
            fitting = list(filter(self.fits, self._within(middle)))
            plans += fitting
            low, high = (low, middle) if fitting else (middle, high)
        return min(plans, key=lambda x: x.error, default=None)

    def _exact_on(self, shape: Shape) -> Grid | None:
        grid, _, inexact = self._first_stage(shape)
        return None if inexact else kept_triangular(self.system, grid._replace(shape=shape))

    def exact(self, most: float, plan: Plan | None = None) -> list[Grid]:
        """An exact grid of at most so many states or on the plan's shape, if one is found, less any spare points."""
        size = self.system.size
        lower = [[j > k for j in range(size)] for k in range(size)]
        equal = (self.search.shape([n] * size) for n in range(3, 25))
        tried = [x for x in equal if math.prod(x) <= most and self.search.fits(x, lower)]
        tried += [plan.shape] if plan and self.fits(plan) else []
        if self.moments > 2 or not (grid := next(filter(None, map(self._exact_on, tried)), None)):
            return []
        for k in range(size):
            while grid.shape[k] > 3:
                fewer = self.search.shape(n - (j == k) for j, n in enumerate(grid.shape[:size]))
                if not (smaller := self._exact_on(fewer)):
                    break
                grid = smaller
        return [grid]
