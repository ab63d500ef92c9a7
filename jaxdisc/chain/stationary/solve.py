"""Pick the way to the stationary law: part by part, by following a cohort, by elimination, or by iteration."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

from jax import Array, lax

from jaxdisc.base import linalg, loops, thresholds
from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import is_traced
from jaxdisc.base.errors import ConvergenceWarning, warn
from jaxdisc.base.limits import block_elements, limits
from jaxdisc.base.linalg import by_precision
from jaxdisc.base.programs import program
from jaxdisc.chain import ages, products
from jaxdisc.chain.layout import Layout, small
from jaxdisc.chain.stationary import gth, iterative, structure
from jaxdisc.chain.stationary.structure import Axes, Factors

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
    plan = iterative.Plan(layout, block_elements(), coarse, *effort)
    law, residual, used, trusted = iterative.iterate(plan, factors, marginal.law)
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
    plan = iterative.Plan(layout, block_elements(), (), by_precision(factors[0], 1e-10, 1e-6), None, 1000)
    return iterative.iterate(plan, factors, None).law
