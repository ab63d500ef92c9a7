"""Pick the way to the stationary law: part by part, by following a cohort, by elimination, or by iteration."""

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

# --- The stationary law from products alone, with a check of its error.
#
# The axes that move by themselves have a known marginal. Every product is made to keep it, which takes their modes,
# often the slowest, out of the iteration.
#
# A small residual says little: the error is the residual times the time that the slowest remaining mode takes. So a
# random vector, which holds some of every mode, is put through the same solver. A mode slow enough to matter would
# grow
# by a known factor each time, and once it would be larger than the whole vector, there is none.


class Plan(NamedTuple):
    """The static part of an iteration.

    Attributes:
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
        return self.layout.place(
            self.layout.pad(xp.broadcast_to(values, self.layout.shape).reshape(-1)), True
        )

    def centered(self, values: Array) -> Array:
        """Values over the states, less what gives them a marginal."""
        values = values.reshape(self.layout.shape)
        others = tuple(k for k in range(values.ndim) if k not in self.coarse)
        return self.own(values - values.mean(others, keepdims=True))

    def operator(self, factors: Factors, x: Array) -> Array:
        """The left side of the system whose solution is the law."""
        return x - self.centered(products.push(self.layout, self.block, factors, x))

    def source(self, marginal: Array) -> Array:
        """Its right side."""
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
        rhs: The next right-hand side. A probe has length one.
        share: The least that a mode slow enough to matter would hold of that probe. Zero means failure.
        slowest: How many periods such a mode takes.
    """

    law: Array
    residual: Array
    rhs: Array
    share: Array
    slowest: Array
    budget: Array


def _search(plan: Plan, factors: Factors, marginal: Array) -> Iterated:
    """Solve for the law, and then for one probe after another, until a slow mode is ruled out or cannot be."""
    source, size, eps = plan.source(marginal), plan.layout.n_states, epsilon(marginal)
    # The chance that a given mode holds less than this of a random vector is about the numerator.
    least = max(by_precision(marginal, 1e-3, 2e-2) / size**0.5, 200 * eps)
    rounding = 2 * eps + sum(xp.abs(factor.sum(-1) - 1).mean() for factor in plan.layout.chances(factors))

    def probe() -> Array:
        # A slope on top makes sure of the modes that set one end of the grid against the other.
        like = xp.zeros(size, marginal.dtype)
        values = plan.centered(noise(like, 2) + xp.arange(size, dtype=like.dtype) * (100 / size**1.5))
        return values / norm(values)

    def solve(state: _Check) -> _Check:
        first = state.slowest == 0

        def measure(x: Array) -> Array:
            return xp.where(first, xp.abs(x).sum(), norm(x))

        goal = xp.where(first, plan.tol, state.share / 4)
        x, residual, budget = krylov.iterate(
            System(partial(plan.operator, factors), state.rhs, measure, lambda _: goal), state.budget
        )
        if plan.allowed is None:
            return state._replace(law=x, residual=residual, share=xp.ones_like(goal), budget=budget)
        slowest = xp.where(first, plan.allowed / by_precision(x, 8, 2) / (residual + rounding), state.slowest)
        grown = (state.share - residual) * slowest / norm(x)
        share = xp.where(first, least, xp.where(grown > 1.25 * state.share, grown, 0))
        return _Check(
            xp.where(first, x, state.law),
            xp.where(first, residual, state.residual),
            xp.where(first, probe(), x / norm(x)),
            xp.where(slowest > 1, share, 0),
            slowest,
            budget,
        )

    zero = xp.zeros((), source.dtype)
    start = _Check(source, zero, source, zero + least, zero, xp.int32(plan.limit))
    end = loops.while_loop(
        lambda state: (state.share > 0) & (state.share < 1) & (state.budget > 0), solve, start
    )
    law = xp.maximum(end.law, 0)
    # These have no derivative, but as numbers they need no special tangent.
    used, trusted = (x.astype(law.dtype) for x in (plan.limit - end.budget, end.share >= 1))
    return Iterated(law / law.sum(), end.residual, used, trusted)


_solve = jax.custom_jvp(_search, nondiff_argnums=(0,))


@_solve.defjvp
def _solve_jvp(plan: Plan, primals: tuple, tangents: tuple) -> tuple[Iterated, Iterated]:
    found = _solve(plan, *primals)

    def imbalance(factors: Factors, marginal: Array) -> Array:
        return plan.source(marginal) - plan.operator(factors, found.law)

    # The law's check covers this system too, as long as its residual is as small.
    rhs = jax.jvp(imbalance, primals, tangents)[1]
    change = krylov.solve(partial(plan.operator, primals[0]), rhs, plan.tol, plan.limit)
    return found, Iterated(change, *map(xp.zeros_like, found[1:]))


@program("finding the stationary law", static=1, host=lambda plan, *_: plan.layout.suits_host)
def iterate(plan: Plan, factors: Factors, marginal: Array | None) -> Iterated:
    """The law, given that of the coarse axes if there are any."""
    law, residual, used, trusted = (_search if xp.on_host else _solve)(
        plan, factors, xp.ones(1, factors[0].dtype) if marginal is None else marginal
    )
    return Iterated(plan.layout.gather(law), residual, used.astype(xp.int32), trusted > 0)


# --- Pick the way to the stationary law: part by part, by following a cohort, by elimination, or by iteration.


MAX_PRODUCTS = 5000
# Up to this many states, a linear solve is as quick as iteration.
_QUICKER_AS_MATRIX = 512
_DOING = "finding the stationary law"


class Effort(NamedTuple):
    """The residual that iteration aims for, the error in total mass that it must show, and its most products."""

    tol: float
    allowed: float
    limit: int

    @classmethod
    def of(cls, like: Array, tol: float | None, limit: int) -> "Effort":
        """A looser residual than the default loosens the error in proportion."""
        usual, allowed = by_precision(like, 1e-14, 5e-7), by_precision(like, 1e-8, 1e-3)
        return cls(tol or usual, min(allowed * max((tol or usual) / usual, 1), 0.1), limit)


class Stationary(NamedTuple):
    """A stationary law, and how far to trust it. The last two describe the iteration, if there was one."""

    law: Any
    unique: Any
    trusted: Any = True
    residual: Any = 0.0
    products: Any = 0


@program(_DOING, static=1, host=small)
def _by_elimination(layout: Layout, factors: Factors) -> Stationary:
    law = gth.stationary(products.dense(layout, factors))
    return Stationary(
        law, ~xp.isnan(law[0]) | xp.isnan(sum(factor.sum() for factor in layout.chances(factors)))
    )


@program(_DOING, static=2, host=small)
def _joined(
    layout: Layout, parts: tuple[Axes, ...], found: Sequence[Stationary], periods: Sequence[Array]
) -> Stationary:
    """The product of the laws of independent parts, with their statuses combined."""
    law: Any = math.prod(structure.spread(layout, axes, x.law) for axes, x in zip(parts, found, strict=True))
    # Two parts that cycle in step never change their phase.
    apart = [xp.gcd(*pair) == 1 for pair in combinations(periods, 2)]
    _, single, shown, residuals, counts = zip(*found, strict=True)
    unique, trusted = (xp.asarray(flags).all() for flags in ((*single, *apart), shown))
    residual = sum(xp.asarray(x, law.dtype) for x in residuals)
    return Stationary(xp.ravel(law), unique, trusted, residual, sum(xp.int32(x) for x in counts))


def _by_parts(layout: Layout, factors: Factors, effort: Effort, parts: list[Axes]) -> Stationary:
    chains = [structure.restrict(layout, factors, axes) for axes in parts]
    found = [solve(*chain, effort) for chain in chains]
    periods = [
        structure.period(own, block_elements(), x, y.law) for (own, x), y in zip(chains, found, strict=True)
    ]
    return _joined(layout, tuple(parts), found, periods)


@program(_DOING, static=2, host=small)
def _by_cohort(layout: Layout, block: int, factors: Factors) -> Array:
    """Births do not depend on the past, so the law is the average over the life that follows any last age."""
    count = layout.shape[ages.axis_of(layout)]
    dying = xp.pad(xp.full(1, 1 / count, factors[0].dtype), (layout.n_states - 1, 0))

    def older(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        cohort = products.push(layout, block, factors, state[0])
        return cohort, state[1] + cohort

    return loops.fori_loop(0, count, older, (dying, 0 * dying))[1]


@program(_DOING, host=lambda _, factor: factor.size <= thresholds.HOST)
def _extended(law: Array | None, factor: Array) -> Array:
    rows = factor.reshape(-1, factor.shape[-1])
    return xp.ravel(rows if law is None else law[:, None] * rows) / rows.sum(1).repeat(rows.shape[1])


def _on_axes(layout: Layout, factors: Factors, axes: Axes, effort: Effort) -> Stationary:
    """The marginal law of some axes that move by themselves, or `None` for no axes."""
    return solve(*structure.restrict(layout, factors, axes), effort) if axes else Stationary(None, True)


def _by_iteration(layout: Layout, factors: Factors, effort: Effort) -> Stationary:
    """Iterate, holding the marginal of axes that move by themselves. If those are slow, that is ten times quicker."""
    coarse = structure.leading(layout, factors)
    marginal = _on_axes(layout, factors, coarse, effort)
    plan = Plan(layout, block_elements(), coarse, *effort)
    law, residual, used, trusted = iterate(plan, factors, marginal.law)
    return Stationary(law, marginal.unique, trusted & marginal.trusted, residual, used)


def solve(layout: Layout, factors: Factors, effort: Effort) -> Stationary:
    """The stationary law of the chain with these factors."""
    size, whole, parts = layout.n_states, layout.mesh is None, structure.independent_parts(layout, factors)
    if len(parts) > 1 and (whole or all(structure.size_of(layout, x) <= thresholds.DENSE for x in parts)):
        return _by_parts(layout, factors, effort, parts)
    if structure.last_only_follows(layout, factors):
        found = _on_axes(layout, factors, tuple(range(len(factors) - 1)), effort)
        return found._replace(law=_extended(found.law, factors[-1]))
    if layout.age is not None and len(factors) == 2:
        return Stationary(_by_cohort(layout, block_elements(), factors), True)
    stored = whole and max(factor.size for factor in factors) == size**2
    if size <= (thresholds.ELIMINATION if stored else thresholds.DENSE):
        return _by_elimination(layout, factors)

    fits = size**2 * factors[0].dtype.itemsize <= limits.dense_bytes
    fallback = fits and (stored or size <= thresholds.ELIMINATION) and effort.limit >= MAX_PRODUCTS
    # Elimination costs about as much as a tenth of `size` products with a stored matrix.
    found = _by_iteration(
        layout, factors, effort._replace(limit=size // 10) if stored and fallback else effort
    )
    if is_traced(found.trusted):
        if not (stored and fallback):
            return found
        law, unique = lax.cond(found.trusted, lambda: found[:2], lambda: _by_elimination(layout, factors)[:2])
        return Stationary(law, unique)
    if found.trusted or not found.unique or math.isnan(xp.stop_gradient(found.residual)):
        return found
    if fallback:
        return _by_elimination(layout, factors)
    # An iteration that settled, yet failed its check, may have found one of several closed classes.
    settled, fixed = found.residual.item() < 100 * effort.tol, xp.stop_gradient((factors, found.law))
    return found._replace(unique=not (settled and structure.is_reducible(layout, block_elements(), *fixed)))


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
    if not found.trusted and not math.isnan(residual := float(found.residual)):
        used, wider = int(found.products), "" if found.law.dtype == xp.float64 else "float64, "
        cause = (
            f"one more step moves {residual:.1e} of its mass"
            if residual > 100 * effort.tol
            else "it hardly moves any more, but some states communicate so slowly that this proves nothing"
        )
        warn(
            f"The stationary law has not converged after {used} products, and may be off by far more than "
            f"{effort.allowed:.0e} of its mass: {cause}. Try {wider}a larger max_products, or jd.maxent, whose chains "
            "mix as fast as the process. If P fits in memory, jd.Chain.from_matrix(chain.P).stationary() is exact.",
            ConvergenceWarning,
        )
    return found.law


@program(_DOING, static=1, host=small)
def approximate_law(layout: Layout, factors: Factors) -> Array:
    """The stationary law to a residual of 1e-10 and with no check of its error, for scoring a chain by its moments."""
    size, dtype = layout.n_states, factors[0].dtype
    if size <= _QUICKER_AS_MATRIX:
        return linalg.solve(
            xp.eye(size, dtype=dtype) - products.dense(layout, factors).T + 1, xp.ones(size, dtype)
        )
    plan = Plan(layout, block_elements(), (), by_precision(factors[0], 1e-10, 1e-6), None, 1000)
    return iterate(plan, factors, None).law
