"""The stages that refine a VAR's grid on a score in closed form. Each descends from every proposal at once."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base import thresholds
from jaxdisc.base.linalg import negligible
from jaxdisc.base.programs import heavy, program
from jaxdisc.methods.maxent.choice.propose import bases
from jaxdisc.methods.maxent.choice.refine import descent
from jaxdisc.methods.maxent.choice.refine.descent import Scored, as_stack, best_of, joined, member
from jaxdisc.methods.maxent.choice.score import estimates, feasibility
from jaxdisc.methods.maxent.choice.score.feasibility import INEXACT, Dynamics
from jaxdisc.methods.maxent.nodes.pinned import Grid
from jaxdisc.processes.linear import LinearSystem

_DOING = "searching for a grid"
# Takes a rotated VAR and spans, and returns the spans, which it may widen, and their score.
Score = Callable[[Dynamics, Array], tuple[Array, Array]]


class SearchOptions(NamedTuple):
    """The static part of a search, which is the same for most `n`.

    Attributes:
        longest: At least the points on any axis.
        moments: 2, or 3 for any higher number of moments.
        any_basis: Whether the axes may leave a Schur basis. A large chain needs one for fast products, unless it has
            two axes or lags.
    """

    longest: int
    moments: int
    any_basis: bool

    @classmethod
    def of(cls, system: LinearSystem, shape: Sequence[int], moments: int) -> "SearchOptions":
        longest = next(x for x in (24 * 8**k for k in range(11)) if x >= max(shape[: system.size]))
        any_basis = math.prod(shape) <= thresholds.ANY_ROTATION or len(shape) == 2 or len(shape) > system.size
        return cls(longest, 3 if moments > 2 else 2, any_basis)


def _descend_each(
    score: Score, system: Dynamics, starts: Scored, planes: Any, steps: Array, wanted: Any
) -> Scored:
    """Descend from each start, taking the best of several steps in a round. A start's infinite score is kept."""

    @jax.jit
    def scored(grid: Grid, planes: Array | None, step: Array) -> Scored:
        grid = descent.moved(grid, step, planes)
        spans, value = score(system.rotated(grid.rotation), grid.spans[:, 0])  # type: ignore[arg-type]
        return Scored(grid._replace(spans=jnp.stack([spans, spans], 1)), value)

    def from_start(start: Grid, planes: Array | None) -> Scored:
        def after(grid: Grid, steps: Array) -> Scored:
            return best_of(jax.vmap(scored, (None, None, 0))(grid, planes, steps))

        return descent.descend(after, as_stack(start), steps, len(steps), wanted)

    found = jax.vmap(from_start)(starts.grid, planes)
    return found._replace(score=found.score + starts.score)


@program(_DOING, static=1, work=lambda options, _, sizes: 2 * options.longest * len(sizes) ** 3)
def search_spans(
    options: SearchOptions, process: LinearSystem, sizes: Sequence[int]
) -> tuple[Grid, Scored, Array]:
    """Stage 1: move the spans to make every row feasible.

    Returns the best grid, the one in each basis, and whether none is exact. A basis that is not allowed scores
    infinity.
    """
    system, dtype = Dynamics.of(process, sizes, options.longest), process.coefs.dtype
    rotations, zeros, triangular = bases.schur_bases(system.coefs.sum(0))
    proposals = bases.with_ideal_spans(system, options.moments, rotations, zeros)
    starts = Scored(proposals, jnp.where(triangular | options.any_basis, 0, jnp.inf).astype(dtype))
    # Long steps find an exact grid for 3% more VARs than steps a quarter as long.
    steps = 4 * descent.random_steps(20, 4 * len(sizes), len(sizes), dtype)
    found = _descend_each(partial(feasibility.score, options.moments), system, starts, None, steps, True)
    # Independent variables keep their own axes, each with the grid that it would have alone.
    coupling = jnp.abs(system.coefs * (1 - jnp.eye(len(sizes), dtype=dtype))[None]).max()
    alone = member(proposals, 0)
    fits = (coupling <= negligible(system.coefs)) & (feasibility.margins(system, alone.spans[:, 0]) > 0).all()
    best = best_of(joined(as_stack(Scored(alone, jnp.where(fits, -1, jnp.inf).astype(dtype))), found))
    return best.grid, starts._replace(grid=found.grid), ~(best.score < INEXACT) & process.valid()


@program(_DOING, static=1, work=heavy)
def search_estimates(
    options: SearchOptions, process: LinearSystem, sizes: Sequence[int], starts: Scored, wanted: Array
) -> tuple[Grid, Grid, Array]:
    """Stage 2: no grid is exact, so move the spans and turn the axes to minimize the estimated error.

    Returns the best grid, a stack for trial chains to start from, and the least error. The stack holds the papers'
    grid and the best from each basis. On three variables, trials end with three times the error without this stage.
    """
    system, dtype = Dynamics.of(process, sizes, options.longest, gains=True), process.coefs.dtype

    def estimated(turned: Dynamics, spans: Array) -> tuple[Array, Array]:
        return spans, jnp.log(estimates.error(turned, spans) + 1e-12)

    papers = as_stack(bases.papers_grid(system))
    grids, scores = joined(starts, Scored(papers, jnp.zeros(1, dtype))) if options.any_basis else starts
    starts = Scored(bases.with_ideal_spans(system, options.moments, grids.rotation, grids._zeros), scores)
    # To stay in a Schur basis, the axes may turn only inside a complex pair.
    planes = options.any_basis | ~grids._zeros
    steps = descent.random_steps(40 if options.any_basis else 16, 12, len(sizes), dtype)
    best = best_of(found := _descend_each(estimated, system, starts, planes, steps, wanted))
    return best.grid, joined(papers, found.grid), jnp.exp(best.score)
