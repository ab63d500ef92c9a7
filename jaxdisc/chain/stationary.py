"""The stationary law of a chain: the `law` with `law @ P = law` that sums to one.

`solve`, in the second section, picks the way to it. It takes the first of these that applies.

1. Independent parts are solved apart, and their laws are multiplied.
2. A last axis that only follows the others is added to their law.
3. A life cycle is solved by following one cohort from birth.
4. A small chain is solved by the elimination in `gth.py`.
5. Any other is iterated, as in the first section, with elimination to fall back on if the matrix fits.

Each way returns the law with a status, and none warns or raises. `reviewed` turns the status into words.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jaxdisc.base import krylov, linalg, loops, thresholds
from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import is_traced
from jaxdisc.base.errors import ConvergenceWarning, warn
from jaxdisc.base.krylov import System, noise, norm
from jaxdisc.base.limits import block_elements, limits
from jaxdisc.base.linalg import by_precision, epsilon
from jaxdisc.base.programs import program
from jaxdisc.chain import ages, gth, products, structure
from jaxdisc.chain.layout import Layout, small
from jaxdisc.chain.structure import Axes, Factors, size_of, spread

# The default for the most products that an iteration may use.
MAX_PRODUCTS = 5000
# Up to this many states, a linear solve is as quick as iteration.
_QUICKER_AS_MATRIX = 512
# An iteration has settled if its residual is within this many times the one that it aimed for.
_SETTLED = 100

# --- Iteration, with a check of its error ---
# The axes that move by themselves have a known marginal. Every product is made to keep it, which takes their modes,
# often the slowest, out of the iteration. The system is
#
#     law - centered(law @ P) = the marginal, spread evenly over the other axes,
#
# where `centered` takes out the mean over those other axes.
#
# A small residual says little: the error is the residual times the time that the slowest remaining mode takes. So a
# random vector, which holds some of every mode, is put through the same solver. A mode slow enough to matter would
# grow by a known factor each time, and once it would be larger than the whole vector, there is none.


class Plan(NamedTuple):
    """The static part of an iteration.

    Attributes:
        layout: The chain's layout.
        block: The size of a product's blocks.
        coarse: The axes whose marginal is known.
        tol: The residual to aim for.
        allowed: The error in total mass that must be shown, or `None` to skip the check.
        limit: The most products.
    """

    layout: Layout
    block: int
    coarse: Axes
    tol: float
    allowed: float | None
    limit: int

    def own(self, values: Array) -> Array:
        """Values over the states, padded and spread over the devices, as the iteration holds its vectors."""
        flat = xp.broadcast_to(values, self.layout.shape).reshape(-1)
        return self.layout.place(self.layout.pad(flat), True)

    def centered(self, values: Array) -> Array:
        """Values over the states, less their mean over the axes that are not coarse, so that their marginal is zero."""
        values = values.reshape(self.layout.shape)
        others = tuple(k for k in range(values.ndim) if k not in self.coarse)
        return self.own(values - values.mean(others, keepdims=True))

    def operator(self, factors: Factors, x: Array) -> Array:
        """The left side of the system whose solution is the law."""
        return x - self.centered(products.push(self.layout, self.block, factors, x))

    def source(self, marginal: Array) -> Array:
        """The right side of that system: the marginal, spread evenly over the other axes."""
        count = self.layout.n_states // size_of(self.layout, self.coarse)
        return self.own(spread(self.layout, self.coarse, marginal) / count)


class Iterated(NamedTuple):
    """A law, the mass that one more step moves, the products used, and whether the error was shown to be small."""

    law: Array
    residual: Array
    products: Array
    trusted: Array


class _Check(NamedTuple):
    """The state of solving for the law, and then for the probes.

    Attributes:
        law: The law, once the first round has found it.
        residual: The law's residual.
        rhs: The next right-hand side. A probe has length one.
        share: The least that a mode slow enough to matter would hold of that probe. Zero means failure.
        slowest: How many periods such a mode takes. It is zero before the first round.
        budget: The products that are left.
    """

    law: Array
    residual: Array
    rhs: Array
    share: Array
    slowest: Array
    budget: Array


def _search(plan: Plan, factors: Factors, marginal: Array) -> Iterated:
    """Solve for the law, and then for one probe after another, until a slow mode is ruled out or cannot be."""
    source = plan.source(marginal)
    size = plan.layout.n_states
    eps = epsilon(marginal)
    # The chance that a given mode holds less than this of a random vector is about the numerator.
    least = max(by_precision(marginal, 1e-3, 2e-2) / size**0.5, 200 * eps)
    # A residual may be off by this much, since the rows themselves miss one by their rounding.
    rounding = 2 * eps + sum(xp.abs(factor.sum(-1) - 1).mean() for factor in plan.layout.chances(factors))

    def probe() -> Array:
        # A slope on top makes sure of the modes that set one end of the grid against the other.
        like = xp.zeros(size, marginal.dtype)
        random = noise(like, 2)
        slope = xp.arange(size, dtype=like.dtype) * (100 / size**1.5)
        values = plan.centered(random + slope)
        return values / norm(values)

    def one_round(state: _Check) -> _Check:
        """Solve for the law in the first round, and for a probe in each later one."""
        first = state.slowest == 0

        def measure(x: Array) -> Array:
            return xp.where(first, xp.abs(x).sum(), norm(x))

        goal = xp.where(first, plan.tol, state.share / 4)
        system = System(partial(plan.operator, factors), state.rhs, measure, lambda _: goal)
        x, residual, budget = krylov.iterate(system, state.budget)
        if plan.allowed is None:
            return state._replace(law=x, residual=residual, share=xp.ones_like(goal), budget=budget)
        # A mode matters if it is slow enough to turn the law's residual into the allowed error, less a margin.
        margin = by_precision(x, 8, 2)
        slowest = xp.where(first, plan.allowed / margin / (residual + rounding), state.slowest)
        # Solving would multiply such a mode by at least `slowest`. The check fails if its share then hardly grows.
        grown = (state.share - residual) * slowest / norm(x)
        grown_or_failed = xp.where(grown > 1.25 * state.share, grown, 0)
        share = xp.where(first, least, grown_or_failed)
        return _Check(
            law=xp.where(first, x, state.law),
            residual=xp.where(first, residual, state.residual),
            rhs=xp.where(first, probe(), x / norm(x)),
            share=xp.where(slowest > 1, share, 0),
            slowest=slowest,
            budget=budget,
        )

    def is_undecided(state: _Check) -> Array:
        return (state.share > 0) & (state.share < 1) & (state.budget > 0)

    zero = xp.zeros((), source.dtype)
    start = _Check(
        law=source, residual=zero, rhs=source, share=zero + least, slowest=zero, budget=xp.int32(plan.limit)
    )
    end = loops.while_loop(is_undecided, one_round, start)
    law = xp.maximum(end.law, 0)
    # These have no derivative, but as numbers they need no special tangent.
    used = (plan.limit - end.budget).astype(law.dtype)
    trusted = (end.share >= 1).astype(law.dtype)
    return Iterated(law / law.sum(), end.residual, used, trusted)


_differentiable_search = jax.custom_jvp(_search, nondiff_argnums=(0,))


@_differentiable_search.defjvp
def _search_jvp(plan: Plan, primals: tuple, tangents: tuple) -> tuple[Iterated, Iterated]:
    """Differentiate the system, and not the iteration: the law's change solves it with another right side."""
    factors, marginal = primals
    found = _differentiable_search(plan, factors, marginal)

    def imbalance(factors: Factors, marginal: Array) -> Array:
        return plan.source(marginal) - plan.operator(factors, found.law)

    # The law's check covers this system too, as long as its residual is as small.
    _, rhs = jax.jvp(imbalance, primals, tangents)
    change = krylov.solve(partial(plan.operator, factors), rhs, plan.tol, plan.limit)
    _, *status = found
    return found, Iterated(change, *map(xp.zeros_like, status))


@program(static=1, host=lambda plan, *_: plan.layout.suits_host)
def iterate(plan: Plan, factors: Factors, marginal: Array | None) -> Iterated:
    """The law, given that of the coarse axes if there are any."""
    if marginal is None:
        marginal = xp.ones(1, factors[0].dtype)
    search = _search if xp.on_host else _differentiable_search
    law, residual, used, trusted = search(plan, factors, marginal)
    return Iterated(plan.layout.gather(law), residual, used.astype(xp.int32), trusted > 0)


# --- Choosing the way ---


class Effort(NamedTuple):
    """The residual that iteration aims for, the error in total mass that it must show, and its most products."""

    tol: float
    allowed: float
    limit: int

    @classmethod
    def of(cls, like: Array, tol: float | None, limit: int) -> "Effort":
        """The effort at the precision of `like`. A looser `tol` than the default loosens the error in proportion."""
        usual_tol = by_precision(like, 1e-14, 5e-7)
        usual_error = by_precision(like, 1e-8, 1e-3)
        tol = tol or usual_tol
        loosening = max(tol / usual_tol, 1)
        return cls(tol, min(usual_error * loosening, 0.1), limit)


class Stationary(NamedTuple):
    """A stationary law, and how far to trust it.

    Attributes:
        law: The mass at each state.
        unique: False if the chain was found to have several closed classes.
        trusted: Whether the error is known to be small.
        residual: The mass that one more step moves, if there was an iteration.
        products: The products that the iteration used, if there was one.
    """

    law: Any
    unique: Array | bool
    trusted: Array | bool = True
    residual: Any = 0.0
    products: Array | int = 0


@program(static=1, host=small)
def _by_elimination(layout: Layout, factors: Factors) -> Stationary:
    law = gth.stationary(products.dense(layout, factors))
    # A law of NaN means several closed classes, unless the chain itself holds NaN.
    has_law = ~xp.isnan(law[0])
    is_invalid = xp.isnan(sum(factor.sum() for factor in layout.chances(factors)))
    return Stationary(law, unique=has_law | is_invalid)


@program(static=2, host=small)
def _joined(
    layout: Layout, parts: tuple[Axes, ...], found: Sequence[Stationary], periods: Sequence[Array]
) -> Stationary:
    """The product of the laws of independent parts, with their statuses combined."""
    law: Any = math.prod(structure.spread(layout, axes, x.law) for axes, x in zip(parts, found, strict=True))
    # Two parts that cycle in step never change their phase.
    apart = [xp.gcd(*pair) == 1 for pair in combinations(periods, 2)]
    unique = xp.asarray([part.unique for part in found] + apart).all()
    trusted = xp.asarray([part.trusted for part in found]).all()
    residual = sum(xp.asarray(part.residual, law.dtype) for part in found)
    return Stationary(
        xp.ravel(law), unique, trusted, residual, sum(xp.int32(part.products) for part in found)
    )


def _by_parts(layout: Layout, factors: Factors, effort: Effort, parts: list[Axes]) -> Stationary:
    """Solve each independent part by itself. Their periods say whether the joint law is unique."""
    chains = [structure.restrict(layout, factors, axes) for axes in parts]
    found = [solve(own_layout, own_factors, effort) for own_layout, own_factors in chains]
    periods = [
        structure.period(own_layout, block_elements(), own_factors, part.law)
        for (own_layout, own_factors), part in zip(chains, found, strict=True)
    ]
    return _joined(layout, tuple(parts), found, periods)


@program(static=2, host=small)
def _by_cohort(layout: Layout, block: int, factors: Factors) -> Array:
    """Births do not depend on the past, so the law is the average over the life that follows any last age."""
    count = layout.shape[ages.axis_of(layout)]
    within = ages.within(layout)
    # The cohort starts in the very last state, with the mass of one age.
    dying = xp.pad(xp.full(1, 1 / count, factors[0].dtype), (within.n_states - 1, 0))

    def older(cohort: Array, age: Array) -> tuple[Array, Array]:
        cohort = products.push(within, block, ages.move(layout, factors, age), cohort)
        return cohort, cohort

    _, by_age = loops.scan(older, dying, xp.roll(xp.arange(count, dtype=xp.int32), 1))
    return ages.joined(layout, by_age)


@program(host=lambda _, factor: factor.size <= thresholds.HOST)
def _extended(law: Array | None, factor: Array) -> Array:
    """The joint law with a last axis that only follows, from the `law` of the others, or `None` if there are none."""
    rows = factor.reshape(-1, factor.shape[-1])
    joint = rows if law is None else law[:, None] * rows
    return xp.ravel(joint) / rows.sum(1).repeat(rows.shape[1])


def _on_axes(layout: Layout, factors: Factors, axes: Axes, effort: Effort) -> Stationary:
    """The marginal law of some axes that move by themselves, or `None` for no axes."""
    if not axes:
        return Stationary(None, unique=True)
    own_layout, own_factors = structure.restrict(layout, factors, axes)
    return solve(own_layout, own_factors, effort)


def _by_iteration(layout: Layout, factors: Factors, effort: Effort) -> Stationary:
    """Iterate, holding the marginal of axes that move by themselves. If those are slow, that is ten times quicker."""
    coarse = structure.leading(layout, factors)
    marginal = _on_axes(layout, factors, coarse, effort)
    plan = Plan(layout, block_elements(), coarse, *effort)
    law, residual, used, trusted = iterate(plan, factors, marginal.law)
    return Stationary(law, marginal.unique, trusted & marginal.trusted, residual, used)


def solve(layout: Layout, factors: Factors, effort: Effort) -> Stationary:
    """The stationary law of the chain with these factors."""
    size = layout.n_states
    on_one_device = layout.mesh is None
    parts = structure.independent_parts(layout, factors)
    if len(parts) > 1 and (on_one_device or all(size_of(layout, axes) <= thresholds.DENSE for axes in parts)):
        return _by_parts(layout, factors, effort, parts)
    if structure.last_only_follows(layout, factors):
        found = _on_axes(layout, factors, tuple(range(len(factors) - 1)), effort)
        return found._replace(law=_extended(found.law, factors[-1]))
    # On one device, whatever lives on past the last age has been split off above.
    if layout.age is not None and (len(factors) == 2 or (on_one_device and len(factors) > 2)):
        return Stationary(_by_cohort(layout, block_elements(), factors), unique=True)
    # A chain is stored if one of its factors is as large as the dense matrix anyway.
    stored = on_one_device and max(factor.size for factor in factors) == size**2
    most_eliminated = thresholds.ELIMINATION if stored else thresholds.DENSE
    if size <= most_eliminated:
        return _by_elimination(layout, factors)

    fits = size**2 * factors[0].dtype.itemsize <= limits.dense_bytes
    affordable = stored or size <= thresholds.ELIMINATION
    can_fall_back = fits and affordable and effort.limit >= MAX_PRODUCTS
    # Elimination costs about as much as a tenth of `size` products with a stored matrix.
    first_effort = effort._replace(limit=size // 10) if stored and can_fall_back else effort
    found = _by_iteration(layout, factors, first_effort)
    if is_traced(found.trusted):
        if not (stored and can_fall_back):
            return found

        def eliminated() -> tuple[Array, Array]:
            exact = _by_elimination(layout, factors)
            return exact.law, exact.unique

        law, unique = lax.cond(found.trusted, lambda: (found.law, found.unique), eliminated)
        return Stationary(law, unique)
    if found.trusted or not found.unique or math.isnan(xp.stop_gradient(found.residual)):
        return found
    if can_fall_back:
        return _by_elimination(layout, factors)
    # An iteration that settled, yet failed its check, may have found one of several closed classes.
    settled = found.residual.item() < _SETTLED * effort.tol
    fixed_factors, fixed_law = xp.stop_gradient((factors, found.law))
    reducible = settled and structure.is_reducible(layout, block_elements(), fixed_factors, fixed_law)
    return found._replace(unique=not reducible)


def reviewed(found: Stationary, effort: Effort) -> Array:
    """The law, with an error if it is not unique and a warning if it is in doubt. Under tracing both give NaN."""
    if is_traced(found):
        sound = xp.logical_and(found.unique, found.trusted)
        return found.law * xp.where(sound, 1, xp.nan).astype(found.law.dtype)
    if not found.unique:
        raise ValueError(
            "The chain is reducible: it has more than one closed class of states, so its stationary law "
            "is not unique. If the moves between nodes underflowed to zero, use a larger n, a smaller "
            "span, float64, or jd.maxent. To follow one class, push a distribution forward."
        )
    if found.trusted:
        return found.law
    residual = float(found.residual)
    if not math.isnan(residual):
        used = int(found.products)
        wider = "" if found.law.dtype == xp.float64 else "float64, "
        if residual > _SETTLED * effort.tol:
            cause = f"one more step moves {residual:.1e} of its mass"
        else:
            cause = "it hardly moves any more, but some states communicate so slowly that this proves nothing"
        warn(
            f"The stationary law has not converged after {used} products, and may be off by far more than "
            f"{effort.allowed:.0e} of its mass: {cause}. Try {wider}a larger max_products, or jd.maxent, whose chains "
            "mix as fast as the process. If P fits in memory, jd.Chain.from_matrix(chain.P).stationary() is exact.",
            ConvergenceWarning,
        )
    return found.law


@program(static=1, host=small)
def approximate_law(layout: Layout, factors: Factors) -> Array:
    """The stationary law to a residual of 1e-10 and with no check of its error, for scoring a chain by its moments."""
    size = layout.n_states
    dtype = factors[0].dtype
    if size <= _QUICKER_AS_MATRIX:
        # Adding one to every entry adds the condition that the law sums to one to each equation.
        system = xp.eye(size, dtype=dtype) - products.dense(layout, factors).T + 1
        return linalg.solve(system, xp.ones(size, dtype))
    tol = by_precision(factors[0], 1e-10, 1e-6)
    plan = Plan(layout, block_elements(), coarse=(), tol=tol, allowed=None, limit=1000)
    return iterate(plan, factors, None).law
