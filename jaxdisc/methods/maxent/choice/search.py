"""Choose the basis and the spans of a VAR's grid, by a deterministic search on closed-form scores."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.linalg import by_precision, dot, negligible, smallest_eigenvalue
from jaxdisc.base.programs import heavy, program
from jaxdisc.base.uniform import uniform
from jaxdisc.methods.maxent.choice import estimates, schur, scores
from jaxdisc.methods.maxent.choice.rotation import equal_variances, turn
from jaxdisc.methods.maxent.choice.scores import Dynamics
from jaxdisc.processes.linear import LinearSystem


class Rules(NamedTuple):
    """The static part of a search, which is the same for most `n`.

    Attributes:
        longest: At least the points on any axis.
        moments: 2, or 3 for any higher number of moments.
        free: Whether any basis is allowed, and not only triangular ones.
    """

    longest: int
    moments: int
    free: bool

    @classmethod
    def of(cls, sizes: Sequence[int], moments: int, free: bool) -> "Rules":
        longest = 24
        while longest < max(sizes):
            longest *= 8
        return cls(longest, 3 if moments > 2 else 2, free)


class Choice(NamedTuple):
    """A grid for a whitened VAR.

    Attributes:
        rotation: `(K, K)`, whose columns are the axes.
        spans: `(K,)` half-widths, in each axis's unconditional standard deviations.
        zeros: `(K, K)`, where the rotation makes the coefficients zero.
        score: Lower is better.
    """

    rotation: Array
    spans: Array
    zeros: Array
    score: Array


def pick(choices: Choice) -> Choice:
    """The best of a stack. Ties go to the earliest, whatever the rounding."""
    ties = by_precision(choices.score, 1e-7, 1e-3) * jnp.arange(len(choices.score), dtype=choices.score.dtype)
    values = choices.score + ties
    best = lax.argmin(jnp.where(values < jnp.inf, values, jnp.inf), 0, jnp.int32)
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, best, 0, False, allow_negative_indices=False), choices
    )


def stack(*choices: Choice) -> Choice:
    """One stack, from stacks and single choices."""
    stacks = [choice if choice.score.ndim else jax.tree.map(lambda x: x[None], choice) for choice in choices]
    return jax.tree.map(lambda *parts: lax.concatenate(parts, 0), *stacks)


def moves(rounds: int, count: int, size: int, dtype: Any) -> Array:
    """`(rounds, count, size + 1, size)`: a fixed pseudo-random sequence of steps in the log spans and the angles."""
    seed, numbers = jnp.asarray([2017, 1995], jnp.uint32), jnp.arange(rounds, dtype=jnp.uint32)
    draws = uniform(seed, numbers, 2 * count * (size + 1) * size, jnp.float32).astype(dtype)
    direction, length = draws.reshape(rounds, 2, count, size + 1, size).swapaxes(0, 1)
    # Lengths vary widely, so that many moves are close to moves in one coordinate.
    return (2 * direction - 1) * length**2


def _neighbour(choice: Choice, planes: Array | None, move: Array) -> Choice:
    """The choice after one move, unscored. `planes` says in which planes the basis may turn."""
    choice = choice._replace(spans=jnp.maximum(choice.spans * jnp.exp(move[0]), scores.NARROWEST))
    if planes is None:
        return choice
    rotation = turn(choice.rotation, jnp.where(planes, move[1:], 0))
    return choice._replace(
        rotation=rotation, zeros=choice.zeros & ~((planes & choice.zeros).any() & move.any())
    )


Score = Callable[[Dynamics, Array], tuple[Array, Array]]


def _descend(
    score: Score, system: Dynamics, starts: Choice, free: bool | None, steps: Array, wanted: Any
) -> Choice:
    """From each start, move to the best of a few neighbours, round after round. Kinks in the scores rule out gradients.

    `score(system, spans)` returns the spans, which it may mend, and their score. The bases turn in any plane if
    `free`, otherwise inside complex pairs, and not at all for `None`. A start's own score is added to its result, so
    a basis that is not allowed stays so.
    """
    steps = jnp.pad(steps, ((0, 0), (1, 0), (0, 0), (0, 0)))

    @jax.jit
    def scored(best: Choice, planes: Array | None, move: Array) -> Choice:
        near = _neighbour(best, planes, move)
        spans, value = score(system.rotated(near.rotation), near.spans)
        return near._replace(spans=spans, score=value)

    @jax.jit
    def improve(best: Choice, planes: Array | None, radius: Array, step: Array) -> tuple[Choice, Array]:
        near = jax.vmap(scored, (None, None, 0))(best, planes, radius * step)
        found = pick(near)
        return found, jnp.where(found.score < near.score[0], jnp.minimum(1.2 * radius, 1), 0.75 * radius)

    planes = None if free is None else free | ~starts.zeros
    each = jax.vmap(improve, (0, 0, 0, None))
    found, _ = loops.fori_loop(
        0,
        jnp.where(wanted, len(steps), 0),
        lambda number, carry: each(carry[0], planes, carry[1], steps[number]),
        (starts, jnp.full_like(starts.score, 0.8)),
    )
    return found._replace(score=found.score + starts.score)


def papers_grid(system: Dynamics) -> Choice:
    """The grid that `grid="even"` makes."""
    rotation = equal_variances(system.cov[0])
    half = jnp.sqrt(smallest_eigenvalue(system.cov[0]) * (system.sizes - 1))
    zeros = jnp.zeros(rotation.shape, bool)
    return Choice(rotation, half / system.rotated(rotation).std, zeros, jnp.zeros((), rotation.dtype))


def _ideal(rules: Rules, system: Dynamics, rotations: Array) -> Array:
    return jax.vmap(jax.jit(lambda basis: scores.ideal_spans(system.rotated(basis), rules.moments)))(
        rotations
    )


def schur_bases(matrix: Array) -> tuple[Array, Array, Array]:
    """The unrotated basis and the Schur bases, where each makes the matrix zero, and whether it is triangular."""
    found = schur.orderings(matrix)
    rotations = jnp.concatenate([jnp.eye(len(matrix), dtype=matrix.dtype)[None], found.basis])
    zeros = jax.vmap(schur.zeros_of)(jnp.pad(found.paired, ((1, 0), (0, 0))))
    forms = dot(rotations.mT, matrix[None], rotations)
    triangular = jnp.abs(jnp.where(zeros, forms, 0)).max((1, 2)) <= negligible(matrix)
    return rotations, zeros & triangular[:, None, None], triangular


def _candidates(rules: Rules, system: Dynamics) -> Choice:
    """Those bases with their ideal spans. The score is infinite for one that is not allowed, and else zero."""
    rotations, zeros, triangular = schur_bases(system.coefs.sum(0))
    score = jnp.where(triangular | rules.free, 0, jnp.inf).astype(rotations.dtype)
    return Choice(rotations, _ideal(rules, system, rotations), zeros, score)


def _mended(moments: int, system: Dynamics, spans: Array) -> tuple[Array, Array]:
    spans = scores.widened(system, spans)
    return spans, scores.exactness(system, spans, moments)


def _work(rules: Rules, process: LinearSystem, sizes: Sequence[int], *_: Any) -> int:
    return 2 * rules.longest * len(sizes) ** 3


def _turns(rules: Rules, system: Dynamics) -> Array:
    return moves(40 if rules.free else 16, 12, len(system.sizes), system.sizes.dtype)


@program("searching for a grid", static=1, work=_work)
def search_spans(rules: Rules, process: LinearSystem, sizes: Sequence[int]) -> tuple[Choice, Choice, Array]:
    """The best spans in the candidate bases as they are. Returns the best choice, all, and whether none is exact."""
    system, size, dtype = Dynamics.of(process, sizes, rules.longest), len(sizes), process.coefs.dtype
    starts = _candidates(rules, system)
    found = _descend(
        partial(_mended, rules.moments), system, starts, None, moves(30, 4 * size, size, dtype), True
    )
    # Independent variables keep their own axes, each with the grid that it would have alone.
    coupling = jnp.abs(system.coefs * (1 - jnp.eye(size, dtype=dtype))[None]).max()
    alone = jax.tree.map(lambda x: x[0], starts)
    fits = (coupling <= negligible(system.coefs)) & (scores.margins(system, alone.spans) > 0).all()
    best = pick(stack(alone._replace(score=jnp.where(fits, -1, math.inf).astype(dtype)), found))
    return best, found._replace(score=starts.score), ~(best.score < scores.INEXACT) & process.valid()


@program("searching for a grid", static=1, work=_work)
def search_rotations(
    rules: Rules, process: LinearSystem, sizes: Sequence[int], starts: Choice, wanted: Array
) -> tuple[Choice, Choice, Array]:
    """Turn the bases too. Returns the best choice, the starts, and whether it was `wanted` and is not exact.

    If any basis is allowed, the papers' grid joins the starts, as the last.
    """
    system = Dynamics.of(process, sizes, rules.longest)
    starts = stack(starts, papers_grid(system)) if rules.free else starts
    best = pick(
        _descend(partial(_mended, rules.moments), system, starts, rules.free, _turns(rules, system), wanted)
    )
    return best, starts, wanted & ~(best.score < scores.INEXACT)


@program("searching for a grid", static=1, work=heavy)
def search_estimates(
    rules: Rules, process: LinearSystem, sizes: Sequence[int], starts: Choice, wanted: Array
) -> tuple[Choice, Array, Choice]:
    """Minimize the estimated error. Returns the best choice, its error, and the last start followed by each's best."""
    system = Dynamics.of(process, sizes, rules.longest, gains=True)

    def estimated(turned: Dynamics, spans: Array) -> tuple[Array, Array]:
        return spans, jnp.log(estimates.error(turned, spans) + 1e-12)

    papers = jax.tree.map(lambda x: x[-1], starts)
    starts = starts._replace(spans=_ideal(rules, system, starts.rotation))
    found = _descend(estimated, system, starts, rules.free, _turns(rules, system), wanted)
    best = pick(found)
    return best, jnp.exp(best.score), stack(papers, found)
