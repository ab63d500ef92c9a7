"""Grids that approach the whole distribution, by a rule that needs no search.

An even grid errs in two ways. Cutting a normal law off at `s` standard deviations loses about `exp(-s² / 2)`. Nodes
that are `h` shock deviations apart confuse the frequencies `u` and `u - 2 pi / h` in a row's characteristic function.
So each axis gets the span and the spacing at which both errors are at the tolerance. A VAR takes the Schur basis that
then has the fewest states. An axis that is not normal gets as many points, and places them by its family's own rule.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdisc.base.checks import as_array
from jaxdisc.base.linalg import diagonal, dot, epsilon, solve
from jaxdisc.base.programs import program
from jaxdisc.methods.distribution_error import FREQUENCIES, tested_columns
from jaxdisc.methods.maxent.choice import automatic
from jaxdisc.methods.maxent.choice.propose.bases import schur_bases
from jaxdisc.methods.maxent.nodes.pinned import Grid, by_rule
from jaxdisc.methods.maxent.nodes.spec import free_axes
from jaxdisc.methods.sizes import axis_sizes
from jaxdisc.processes.lags import variable_pulls
from jaxdisc.processes.linear import LinearSystem, is_rotatable, prepared
from jaxdisc.processes.markov import MarkovProcess

_DOING = "choosing the grid"
# A step of refinement widens the span by this factor, and narrows the spacing by as much.
GROWTH = 1.22
# Past this distribution error the grids are too coarse for their rows to match two moments.
COARSEST = 0.05
# A row can match its variance only between nodes that are under two shock deviations apart.
_WIDEST = 1.9
# A model's curvature shows between nodes even if the shock is a tiny part of the whole variance.
_LEAST_FREQUENCY = 0.45


class Needs(NamedTuple):
    """What the free axes need. Each field has an entry for each.

    Attributes:
        ratio: The axis's standard deviation over that of its smallest shock.
        frequency: The highest frequency of the distribution error, per standard deviation of that shock.
        reach: How many times further than a normal's its tails go.
        normal: Whether its law is normal.
        pulls: How far a standard deviation of each free axis moves its mean, in its own, if that is linear.
        gain: Zero if it has a shock, and else as in `MarkovProcess._rounding_gains`.
    """

    ratio: Any
    frequency: Any
    reach: Any
    normal: Any
    pulls: Any
    gain: Any


def _needs(system: Any) -> Needs:
    dtype, rows = system.dtype, []
    middles = [jnp.zeros((), dtype)] * len(system.axes)
    for k, axis in enumerate(system.axes):
        middles[k] = jnp.asarray(
            system.middle(k) if axis.free else middles[k if axis.size else axis.lag_of], dtype
        )
    singular = any(x.shockless for x in system.axes)
    for k, gain in zip(free_axes(system), system._rounding_gains(), strict=True):
        law = system.conditional(k, middles, [middles[g] for g in system.axes[k].given])
        ratio, reach = (
            system._spread(k, law),
            jnp.nan_to_num(jnp.asarray(law.shock.reach(), dtype).mean(), nan=2),
        )
        linear = system.axes[k].autoregressive or (
            isinstance(system, LinearSystem) and (system.shifts or singular)
        )
        normal = linear & (abs(reach - 1) < 0.01) & (abs(law.shock.smoothness(dtype) - 1) < 0.05)
        sharper = ratio / jnp.where(normal, 1, law.shock.smoothness(dtype))
        rows.append(
            (
                sharper,
                max(FREQUENCIES) / sharper,
                reach,
                normal,
                jnp.zeros(len(free_axes(system)), dtype),
                gain,
            )
        )
    needs = Needs(*(jnp.stack(x) for x in zip(*rows, strict=True)))
    if not isinstance(system, LinearSystem):
        return needs
    # A combination of the variables may be far less persistent than any axis.
    loadings = system.axes_in_units[jnp.asarray(tested_columns(system, len(system.coefs)))]
    cov, loadings = dot(loadings, system.cov, loadings.T), loadings[:, : system.size]
    shares = (loadings * solve(cov + epsilon(cov) ** 0.75 * jnp.diag(diagonal(cov)), loadings)).sum(0)
    pulls = variable_pulls(system.coefs[: system.size], system.axes) * system.std[None] / system.std[:, None]
    return needs._replace(
        frequency=needs.frequency * system.std * jnp.sqrt(shares),
        pulls=pulls,
    )


@program(_DOING)
def _bases(process: Any) -> tuple[Any, Any, Needs]:
    """The rotations to choose from, where each makes the coefficients zero, and a stack with what its axes need."""
    system = process.system()
    if not is_rotatable(process):
        return None, None, jax.tree.map(lambda x: x[None], _needs(system))
    rotations, zeros, _ = schur_bases(
        system.coefs[: system.size].reshape(system.size, -1, system.size).sum(1)
    )
    return rotations, zeros, jax.vmap(lambda x: _needs(system.rotated(x)))(rotations)


@program(_DOING, static=2)
def _with_spans(shape: tuple[int, ...], moments: int, process: Any, rotation: Any, spans: Any) -> Grid:
    system = process.system()
    own = by_rule(system if rotation is None else system.rotated(rotation), shape, moments)
    return own._replace(spans=jnp.where(spans[:, None] > 0, spans[:, None], own.spans), rotation=rotation)


def _aliasing(spacing: float, frequency: float) -> float:
    """A row's error at a frequency. Matching two moments removes the first terms of its series."""
    alias = 2 * math.pi / spacing
    return math.exp(-(alias**2 + frequency**2) / 2) * (
        math.expm1(alias * frequency) - alias * frequency - (alias * frequency) ** 2 / 2
    )


def _spacing(frequency: float, tol: float) -> float:
    low, high = 0.2, _WIDEST
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (
            (middle, high)
            if _aliasing(middle, min(max(frequency, _LEAST_FREQUENCY), 3)) <= tol
            else (low, middle)
        )
    return low


def _inside(axes: list[Needs], spans: list[float], most: float) -> list[float]:
    """The spans, widened up to `most` where the other axes would push a row's mean too near an end for its variance."""
    spans = list(spans)
    for k, needs in list(enumerate(axes)) * 2 * len(axes):
        own, variance = min(needs.pulls[k], 1 - 1e-9), 0 if needs.gain else 1.1 / needs.ratio**2
        pull = sum(x * span for j, (x, span) in enumerate(zip(needs.pulls, spans, strict=True)) if j != k)
        spans[k] = max(
            spans[k], min((own * pull + math.sqrt(pull**2 + variance * (1 - own**2))) / (1 - own**2), most)
        )
    return spans


class Plan(NamedTuple):
    """A grid before it is made: which basis, the points on every axis, and the spans, with zero for a family's own."""

    basis: int
    shape: tuple[int, ...]
    spans: list[float]

    @property
    def n_states(self) -> int:
        return math.prod(self.shape)


class SpacingRule:
    """The rule for one process."""

    def __init__(self, process: MarkovProcess, moments: int) -> None:
        self.process, self.moments, self._system = process, moments, prepared(process)
        self._rotations, self._zeros, needs = jax.device_get(_bases(self._system))
        self._needs = [
            list(map(Needs._make, zip(*(x[k].tolist() for x in needs), strict=True)))
            for k in range(len(needs.ratio))
        ]

    @property
    def has_lotteries(self) -> bool:
        """Whether an axis has no shock. Past `COARSEST`, only such axes lose points."""
        return any(x.shockless for x in self.process.axes)

    def plan(self, tol: float, steps: Any = 0.0, widest_span: float = 0.0) -> Plan:
        """The plan for a distribution error.

        Args:
            tol: That error.
            steps: How many steps of refinement to take from there: one number, or one for each free axis.
            widest_span: How far a span may be widened so that the rows at its ends match two moments.
        """
        plans, added, tol = [], tol, min(tol, COARSEST if self.has_lotteries else 0.3)
        widest = _WIDEST if self.moments < 3 else 1.68 * (4 / max(self.moments, 4)) ** 0.5
        for basis, axes in enumerate(self._needs):
            sizes, spans, each = [], [], steps if isinstance(steps, list) else [steps] * len(axes)
            least = _inside(
                axes, [math.sqrt(-2 * math.log(tol)) * GROWTH**step for step in each], widest_span
            )
            for needs, step, span in zip(axes, each, least, strict=True):
                spacing = min(_spacing(needs.frequency, tol) / GROWTH**step, widest)
                count = 2 * span * needs.reach * needs.ratio / spacing
                if needs.gain:
                    # Two nodes `h` apart add `h² / 6` to a row's variance, and `gain` times that to the whole law's.
                    weight = (0.37 * needs.gain + 2) * min(max(needs.frequency / max(FREQUENCIES), 1), 2)
                    count = 2 * span * GROWTH**step * math.sqrt(weight / (6 * added))
                sizes.append(max(math.ceil(count if count < 1e6 else 1e6), self.moments) + 1)
                # Rounding up leaves some room, which span and spacing share.
                spans.append(needs.normal * span * ((sizes[-1] - 1) / count) ** 0.5)
            plans.append(Plan(basis, axis_sizes(self.process, sizes, 1), spans))
        # A basis that is not triangular has slow products.
        return min(
            (x for x in plans if self._zeros is None or x.basis or self._zeros[0].any()),
            key=lambda x: x.n_states,
        )

    def lottery_points(self, tol: float) -> list[int]:
        """For each free axis with no shock, about the points at which its added variance is `tol`. Others get zero."""
        gains = [x.gain for x in self._needs[0]]
        return [math.ceil(4 * math.sqrt(x * sum(map(bool, gains)) / (6 * tol))) for x in gains]

    def parents(self, plan: Plan) -> list[int] | None:
        """How many leading axes each axis depends on, if the basis is triangular."""
        one_lag = self._zeros is not None and len(self._zeros[0]) == len(plan.shape)
        return (~self._zeros[plan.basis]).sum(1).tolist() if one_lag else None

    def grid(self, plan: Plan) -> Grid:
        """The grid of a plan."""
        rotation = None if self._rotations is None else self._rotations[plan.basis]
        spans = as_array("spans", plan.spans, self.process.dtype)
        if all(plan.spans):
            both = as_array("spans", [[x, x] for x in plan.spans], spans.dtype)
            grid = Grid(
                plan.shape, both, None if rotation is None else as_array("rotation", rotation, spans.dtype)
            )
        else:
            grid = _with_spans(plan.shape, self.moments, self._system, rotation, spans)
        return grid if rotation is None else automatic.triangular(self._system, grid, self._zeros[plan.basis])
