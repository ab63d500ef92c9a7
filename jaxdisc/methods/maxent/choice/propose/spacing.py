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

from jaxdisc.base.linalg import diagonal, dot, epsilon, solve
from jaxdisc.base.programs import program
from jaxdisc.grids.spans import least_half_width
from jaxdisc.methods.distribution_error import FREQUENCIES, tested_columns
from jaxdisc.methods.maxent.choice.propose.bases import schur_bases
from jaxdisc.methods.maxent.choice.propose.plan import Plan
from jaxdisc.methods.maxent.nodes.spec import free_axes
from jaxdisc.methods.sizes import axis_sizes
from jaxdisc.processes.lags import variable_pulls
from jaxdisc.processes.linear import LinearSystem, is_rotatable, prepared
from jaxdisc.processes.markov import MarkovProcess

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
    """What a process's free axes need, from their laws at the middle of the grid."""
    dtype, rows = system.dtype, []
    middles = [jnp.zeros((), dtype)] * len(system.axes)
    for k, axis in enumerate(system.axes):
        middle = system.middle(k) if axis.free else middles[k if axis.size else axis.lag_of]
        middles[k] = jnp.asarray(middle, dtype)
    singular = any(x.shockless for x in system.axes)
    all_linear = isinstance(system, LinearSystem) and (system.shifts or singular)
    for k, gain in zip(free_axes(system), system._rounding_gains(), strict=True):
        law = system.conditional(k, middles, [middles[g] for g in system.axes[k].given])
        ratio = system._spread(k, law)
        reach = jnp.nan_to_num(jnp.asarray(law.shock.reach(), dtype).mean(), nan=2)
        linear = system.axes[k].autoregressive or all_linear
        normal = linear & (abs(reach - 1) < 0.01) & (abs(law.shock.smoothness(dtype) - 1) < 0.05)
        sharper = ratio / jnp.where(normal, 1, law.shock.smoothness(dtype))
        pulls = jnp.zeros(len(free_axes(system)), dtype)
        rows.append(Needs(sharper, max(FREQUENCIES) / sharper, reach, normal, pulls, gain))
    needs = Needs(*(jnp.stack(x) for x in zip(*rows, strict=True)))
    if not isinstance(system, LinearSystem):
        return needs
    # A combination of the variables may be far less persistent than any axis.
    loadings = system.axes_in_units[jnp.asarray(tested_columns(system, len(system.coefs)))]
    cov, loadings = dot(loadings, system.cov, loadings.T), loadings[:, : system.size]
    shares = (loadings * solve(cov + epsilon(cov) ** 0.75 * jnp.diag(diagonal(cov)), loadings)).sum(0)
    pulls = variable_pulls(system.coefs[: system.size], system.axes) * system.std[None] / system.std[:, None]
    return needs._replace(frequency=needs.frequency * system.std * jnp.sqrt(shares), pulls=pulls)


@program("choosing the grid")
def _bases(process: Any) -> tuple[Any, Any, Needs]:
    """The rotations to choose from, where each makes the coefficients zero, and a stack with what its axes need."""
    system = process.system()
    if not is_rotatable(process):
        return None, None, jax.tree.map(lambda x: x[None], _needs(system))
    summed_lags = system.coefs[: system.size].reshape(system.size, -1, system.size).sum(1)
    rotations, zeros, _ = schur_bases(summed_lags)
    return rotations, zeros, jax.vmap(lambda x: _needs(system.rotated(x)))(rotations)


def _aliasing(spacing: float, frequency: float) -> float:
    """The error in a row's characteristic function at a frequency, with both that and the spacing in shock units.

    It is the first term of Poisson's summation formula, less the part that matching two moments removes.
    """
    alias = 2 * math.pi / spacing
    product = alias * frequency
    return math.exp(-(alias**2 + frequency**2) / 2) * (math.expm1(product) - product - product**2 / 2)


def _spacing(frequency: float, tol: float) -> float:
    """The widest spacing, in shock deviations, at which aliasing is within `tol`."""
    low, high, frequency = 0.2, _WIDEST, min(max(frequency, _LEAST_FREQUENCY), 3)
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (middle, high) if _aliasing(middle, frequency) <= tol else (low, middle)
    return low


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
            sizes, spans, each = [], [], steps if isinstance(steps, list) else [steps] * len(axes)
            cuts = [math.sqrt(-2 * math.log(tol)) * GROWTH**step for step in each]
            least = _inside(axes, cuts, widest_span)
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
            plans.append(Plan(axis_sizes(self.process, sizes, 1), spans, *basis))
        return min(plans, key=lambda x: x.n_states)

    def lottery_points(self, tol: float) -> list[int]:
        """For each free axis with no shock, about the points at which its added variance is `tol`. Others get zero."""
        gains = [x.gain for x in self._bases[0][1]]
        return [math.ceil(4 * math.sqrt(x * sum(map(bool, gains)) / (6 * tol))) for x in gains]
