"""Grids that approach the whole distribution, by a rule that needs no search.

An even grid errs in two ways. Cutting a normal law off at `s` standard deviations loses about `exp(-s² / 2)`. Nodes
that are `h` shock deviations apart confuse the frequencies `u` and `u - 2 pi / h` in a row's characteristic function.
So each axis gets the span and the spacing at which both errors are at the tolerance. A VAR takes the Schur basis that
then has the fewest states. A linear axis whose shock is not normal reaches as much further as its stationary law does,
and has its nodes closest at the center. Any other axis gets as many points, and places them by its family's own rule.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import diagonal, dot, epsilon, solve
from jaxdisc.base.programs import always, program
from jaxdisc.base.tree import in_numpy
from jaxdisc.grids.spans import least_half_width
from jaxdisc.methods.distribution_error import FREQUENCIES, tested_columns
from jaxdisc.methods.maxent.grid import Grid, by_rule, free_axes, kept_triangular
from jaxdisc.methods.maxent.schur import schur_bases
from jaxdisc.methods.sizes import axis_sizes
from jaxdisc.processes.lags import variable_pulls
from jaxdisc.processes.linear import LinearSystem, is_rotatable, prepared
from jaxdisc.processes.markov import MarkovProcess


@program("choosing the grid", static=2, host=always)
def _with_own_spans(shape: tuple[int, ...], moments: int, process: Any, grid: Grid) -> Grid:
    """The grid with the process's own rule on the axes whose span is zero."""
    own = by_rule(shape, moments, grid.system(process))
    return own._replace(spans=xp.where(grid.spans > 0, grid.spans, own.spans), rotation=grid.rotation)


class Plan(NamedTuple):
    """A proposed grid.

    Attributes:
        shape: The points on every axis.
        spans: The half-width of each free axis in standard deviations, or zero for the process's own rule.
        rotation: For a VAR, the axes as columns, and `zeros` where they make its coefficients zero.
        error: Its estimated error in two moments, if it is meant for those. Otherwise it gets geometric ends.
        bends: As in `Grid`.
    """

    shape: tuple[int, ...]
    spans: list[float]
    rotation: Any = None
    zeros: Any = None
    error: float = math.nan
    bends: Any = None

    @property
    def n_states(self) -> int:
        return math.prod(self.shape)

    def grid(self, process: Any, moments: int) -> Grid:
        """The grid itself, for a prepared process."""
        grid = Grid(self.shape, np.array([[x, x] for x in self.spans], process.dtype), self.rotation)  # type: ignore[arg-type]
        if self.bends:
            grid = grid._replace(bends=np.array(self.bends, process.dtype))
        if not all(self.spans):
            grid = _with_own_spans(self.shape, moments, process, grid)
        return kept_triangular(
            process, grid._replace(_zeros=self.zeros, _geometric_ends=math.isnan(self.error))
        )


# A step of refinement widens the span by this factor, and narrows the spacing by as much.
GROWTH = 1.22
# Past this distribution error the grids are too coarse for their rows to match two moments.
COARSEST = 0.05
# A row can match its variance only between nodes that are under two shock deviations apart.
_WIDEST = 1.9
# A model's curvature shows between nodes even if the shock is a tiny part of the whole variance.
_LEAST_FREQUENCY = 0.45
# Under a shock that is not normal, the spacing at the center over that for a normal as sharp, and the most bend.
_FINER, _MOST_BEND = 0.7, 2.0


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
    pulls: Any
    gain: Any


def _needs(system: Any) -> Needs:
    """What a process's free axes need, from their laws at the middle of the grid."""
    dtype, rows = system.dtype, []
    middles = [xp.zeros((), dtype)] * len(system.axes)
    for k, axis in enumerate(system.axes):
        middle = system.middle(k) if axis.free else middles[k if axis.size else axis.lag_of]
        middles[k] = xp.asarray(middle, dtype)
    singular = any(x.shockless for x in system.axes)
    all_linear = isinstance(system, LinearSystem) and (system.gaussian or system.shifts or singular)
    for k, gain in zip(free_axes(system), system._rounding_gains(), strict=True):
        law = system.conditional(k, middles, [middles[g] for g in system.axes[k].given])
        ratio = system._spread(k, law)
        reach = xp.nan_to_num(xp.asarray(law.shock.reach(), dtype).mean(), nan=2)
        linear = system.axes[k].autoregressive or all_linear
        normal = linear & (abs(reach - 1) < 0.01) & (abs(law.shock.smoothness(dtype) - 1) < 0.05)
        sharper = ratio / xp.where(normal, 1, law.shock.smoothness(dtype))
        pulls = xp.zeros(len(free_axes(system)), dtype)
        # With little persistence, a bounded shock's own rule places the nodes better.
        summed = all_linear & ~normal & ((law.shock.lowest() is None) | (ratio > 1.2))
        # The stationary law keeps the share `1 / (2 ratio² - 1)` of the shock's excess kurtosis.
        excess = 3 * xp.maximum(reach**2 - 1, 0) / (2 * ratio**2 - 1)
        reach = xp.where(summed, 1 + xp.sqrt(excess) / 2, reach)
        smoothness = xp.where(summed, ratio / sharper, 0)
        rows.append(Needs(sharper, max(FREQUENCIES) / sharper, reach, normal, smoothness, False, pulls, gain))
    needs = Needs(*(xp.asarray(x) for x in zip(*rows, strict=True)))
    if not isinstance(system, LinearSystem):
        return needs
    # A combination of the variables may be far less persistent than any axis.
    loadings = system.axes_in_units[xp.asarray(tested_columns(system, len(system.coefs)))]
    cov, loadings = dot(loadings, system.cov, loadings.T), loadings[:, : system.size]
    ridge = xp.where(diagonal(cov) > 0, epsilon(cov) ** 0.75 * diagonal(cov), 1)
    shares = (loadings * solve(cov + xp.diag(ridge), loadings)).sum(0)
    pulls = variable_pulls(system.coefs[: system.size], system.axes) * system.std[None] / system.std[:, None]
    frequency = needs.frequency * system.std * xp.sqrt(shares)
    return needs._replace(frequency=frequency, pulls=pulls, constant=system._constants())


@program("choosing the grid", host=in_numpy)
def _bases(process: Any) -> tuple[Any, Any, Needs]:
    """The rotations to choose from, where each makes the coefficients zero, and a stack with what its axes need."""
    system = process.system()
    if not is_rotatable(process):
        return None, None, loops.member(_needs(system), None)
    rotations, zeros, _ = schur_bases(system)
    return rotations, zeros, loops.vmap(lambda x: _needs(system.rotated(x)), rotations)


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
    return loops.bisect(lambda spacing: _aliasing(spacing, frequency) > tol, 0.2, _WIDEST, 20)[0]


def _inside(axes: list[Needs], spans: list[float], most: float) -> list[float]:
    """The spans, widened up to `most` where the other axes would push a row's mean too near an end for its variance."""
    spans = list(spans)
    for k, needs in list(enumerate(axes)) * 2 * len(axes):
        own, variance = min(needs.pulls[k], 1 - 1e-9), 0 if needs.gain else 1.1 / needs.ratio**2
        pull = sum(x * span for j, (x, span) in enumerate(zip(needs.pulls, spans, strict=True)) if j != k)
        spans[k] = max(spans[k], min(least_half_width(own, pull, variance), most))
    return spans


class SpacingRule:
    """The rule for one process."""

    def __init__(self, process: MarkovProcess, moments: int) -> None:
        self.process, self.moments = process, moments
        rotations, zeros, needs = jax.device_get(_bases(prepared(process)))
        # For each basis, its rotation and zeros and what each axis needs. One that is not triangular has slow products.
        self._bases = []
        self.all_normal = bool(needs.normal.all())
        for k in (k for k in range(len(needs.ratio)) if zeros is None or k or zeros[0].any()):
            axes = [Needs(*row) for row in zip(*(x[k].tolist() for x in needs), strict=True)]
            self._bases.append(((None, None) if zeros is None else (rotations[k], zeros[k]), axes))

    def plan(self, tol: float, steps: Any = 0.0, widest_span: float = 0.0) -> Plan:
        """The plan for a distribution error.

        Args:
            tol: That error.
            steps: How many steps of refinement to take from there: one number, or one for each free axis.
            widest_span: How far a span may be widened so that the rows at its ends match two moments.
        """
        plans = []
        # Past `COARSEST`, only axes with no shock lose points: the variance that they may add has no cap.
        added = tol
        tol = min(tol, COARSEST if any(x.shockless for x in self.process.axes) else 0.3)
        widest = _WIDEST if self.moments < 3 else 1.68 * (4 / max(self.moments, 4)) ** 0.5
        for basis, axes in self._bases:
            bends, sizes, spans, each = [], [], [], steps if isinstance(steps, list) else [steps] * len(axes)
            cuts = [math.sqrt(-2 * math.log(tol)) * GROWTH**step for step in each]
            least = _inside(axes, cuts, widest_span)
            for needs, step, span in zip(axes, each, least, strict=True):
                spacing = min(_spacing(needs.frequency, tol) / GROWTH**step, widest)
                count = 2 * span * needs.reach * needs.ratio / spacing
                bends.append(self._bend(_FINER * spacing * needs.smoothness / widest))
                if needs.smoothness:
                    count *= (bends[-1] / math.sinh(bends[-1]) if bends[-1] else 1) / _FINER
                if needs.gain:
                    # Two nodes `h` apart add `h² / 6` to a row's variance, and `gain` times that to the whole law's.
                    weight = (0.37 * needs.gain + 2) * min(max(needs.frequency / max(FREQUENCIES), 1), 2)
                    count = 2 * span * GROWTH**step * math.sqrt(weight / (6 * added))
                gaps = max(math.ceil(count if count < 1e6 else 1e6), self.moments)
                # Rounding up leaves some room, which span and spacing share.
                span *= (gaps / count) ** 0.5 * (needs.reach if needs.smoothness else needs.normal)
                sizes.append(1 if needs.constant else gaps + 1)
                spans.append(1.0 if needs.constant else span)
            plan = Plan(axis_sizes(self.process, sizes, 1), spans, *basis)
            plans.append(plan._replace(bends=bends) if any(bends) else plan)
        return min(plans, key=lambda x: x.n_states)

    def _bend(self, central: float) -> float:
        """The bend of nodes whose spacing at the center is this share of the widest that rows allow. Zero has none."""
        shock = getattr(self.process, "shock", None)
        if not central or shock is None or shock.lowest() is not None:
            return 0.0
        return min(math.acosh(max(1 / central, 1)), _MOST_BEND)

    def lottery_points(self, tol: float) -> list[int]:
        """For each free axis with no shock, about the points at which its added variance is `tol`. Others get zero."""
        gains = [x.gain for x in self._bases[0][1]]
        return [math.ceil(4 * math.sqrt(x * sum(map(bool, gains)) / (6 * tol))) for x in gains]
