"""Choose the basis and the spans of a VAR's grid, by a deterministic search on closed-form scores."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.linalg import by_precision, dot, epsilon, smallest_eigenvalue
from jaxdisc.base.uniform import uniform
from jaxdisc.grids import schur, scores
from jaxdisc.grids.rotation import equal_variances, turn
from jaxdisc.grids.scores import Dynamics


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
    best = jnp.argmin(jnp.nan_to_num(choices.score + ties, nan=jnp.inf))
    return jax.tree.map(lambda x: x[best], choices)


def stack(*choices: Choice) -> Choice:
    """One stack, from stacks and single choices."""
    stacks = [choice if choice.score.ndim else jax.tree.map(lambda x: x[None], choice) for choice in choices]
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *stacks)


def neighbours(choice: Choice, planes: Array | None, number: Array, count: int, radius: Array) -> Choice:
    """A stack of unscored choices near one, from round `number` of a fixed pseudo-random sequence.

    `planes` says in which planes the basis may turn.
    """
    size, dtype = len(choice.spans), choice.spans.dtype
    draws = uniform(jnp.asarray([2017, 1995], jnp.uint32), number, 2 * count * (size + 1) * size, jnp.float32)
    direction, length = draws.astype(dtype).reshape(2, count, size + 1, size)
    # Lengths vary widely, so that many moves are close to moves in one coordinate.
    moves = radius * (2 * direction - 1) * length**2
    near = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), choice)
    near = near._replace(spans=jnp.maximum(near.spans * jnp.exp(moves[:, 0]), scores.NARROWEST))
    if planes is None:
        return near
    rotations = jax.vmap(turn)(near.rotation, jnp.where(planes[None], moves[:, 1:], 0))
    return near._replace(rotation=rotations, zeros=near.zeros & ~(planes & choice.zeros).any())


def _descend(
    score: Callable[[Array, Array], tuple[Array, Array]],
    start: Choice,
    planes: Array | None,
    rounds: Any,
    count: int,
) -> Choice:
    """Move to the best of `count` neighbours, round after round. Kinks in the scores rule out gradients.

    `score(rotation, spans)` returns the spans, which it may mend, and their score. The start's own
    score is added to the result, so a basis that is not allowed stays so.
    """

    def improve(number: Array, carry: tuple[Choice, Array]) -> tuple[Choice, Array]:
        best, radius = carry
        near = stack(best, neighbours(best, planes, number, count, radius))
        spans, values = jax.vmap(score)(near.rotation, near.spans)
        found = pick(near._replace(spans=spans, score=values))
        moved = found.score < values[0]
        return found, jnp.where(moved, jnp.minimum(1.2 * radius, 1), 0.75 * radius)

    found = lax.fori_loop(0, rounds, improve, (start, jnp.asarray(0.8, start.spans.dtype)))[0]
    return found._replace(score=found.score + start.score)


def papers_grid(system: Dynamics, sizes: tuple[int, ...]) -> Choice:
    """The grid that `grid="even"` makes."""
    rotation = equal_variances(system.cov[0, 0])
    half = jnp.sqrt(smallest_eigenvalue(system.cov[0, 0]) * (jnp.asarray(sizes, rotation.dtype) - 1))
    zeros = jnp.zeros(rotation.shape, bool)
    return Choice(rotation, half / system.rotated(rotation).std, zeros, jnp.zeros((), rotation.dtype))


def _candidates(system: Dynamics, sizes: tuple[int, ...], moments: int, free: bool) -> Choice:
    """The unrotated basis, the Schur bases and, if any basis is allowed, the papers' grid.

    The score is zero for a candidate and infinite for a basis that is not allowed.
    """
    size, matrix = len(sizes), system.coefs.sum(0)
    found = schur.orderings(matrix)
    rotations = jnp.concatenate([jnp.eye(size, dtype=matrix.dtype)[None], found.basis])
    zeros = jax.vmap(schur.zeros_of)(jnp.pad(found.paired, ((1, 0), (0, 0))))
    forms = jax.vmap(lambda basis: dot(basis.T, matrix, basis))(rotations)
    triangular = jnp.abs(jnp.where(zeros, forms, 0)).max((1, 2)) <= negligible(matrix)
    spans = jax.vmap(lambda basis: scores.ideal_spans(system.rotated(basis), sizes, moments))(rotations)
    score = jnp.where(triangular | free, 0, jnp.inf).astype(matrix.dtype)
    choices = Choice(rotations, spans, zeros & triangular[:, None, None], score)
    return stack(choices, papers_grid(system, sizes)) if free else choices


def negligible(coefs: Array) -> Array:
    """The size below which a rotated coefficient is the rounding error of a zero."""
    return 32 * epsilon(coefs) * jnp.sqrt((coefs**2).sum())


def _mended(system: Dynamics, spans: Array, sizes: tuple[int, ...], moments: int) -> tuple[Array, Array]:
    spans = scores.widened(system, spans, sizes)
    return spans, scores.exactness(system, spans, sizes, moments)


def _estimated(system: Dynamics, spans: Array, sizes: tuple[int, ...], moments: int) -> tuple[Array, Array]:
    return spans, scores.log_error(system, spans, sizes, moments)


def search_spans(system: Dynamics, sizes: tuple[int, ...], moments: int, free: bool) -> tuple[Choice, Choice]:
    """The best spans in the candidate bases as they are. Returns the best choice, and all of them."""
    starts = _candidates(system, sizes, moments, free)

    def improve(start: Choice) -> Choice:
        rotated = system.rotated(start.rotation)
        return _descend(
            lambda _, spans: _mended(rotated, spans, sizes, moments), start, None, 30, 4 * len(sizes)
        )

    found = jax.vmap(improve)(starts)
    # Independent variables keep their own axes, each with the grid that it would have alone.
    coupling = jnp.abs(system.coefs * (1 - jnp.eye(len(sizes), dtype=system.coefs.dtype))[None]).max()
    alone = jax.tree.map(lambda x: x[0], starts)
    fits = (scores.margins(system, alone.spans, sizes) > 0).all()
    alone = alone._replace(
        score=jnp.where((coupling <= negligible(system.coefs)) & fits, -1, math.inf).astype(coupling.dtype)
    )
    return pick(stack(alone, found)), found._replace(score=starts.score)


def search_rotations(
    system: Dynamics, starts: Choice, sizes: tuple[int, ...], moments: int, free: bool, needed: Array
) -> tuple[Choice, Choice]:
    """Turn the bases too: in any plane if `free`, and otherwise inside complex pairs.

    Returns the best by exactness, and each start's best by estimated error.
    Nothing is searched unless `needed`, which under `vmap` saves what a `cond` would not.
    """

    def improve(score: Callable[..., tuple[Array, Array]], starts: Choice, wanted: Array) -> Choice:
        def turned(basis: Array, spans: Array) -> tuple[Array, Array]:
            return score(system.rotated(basis), spans, sizes, moments)

        rounds = jnp.where(wanted, 40 if free else 16, 0)
        return jax.vmap(lambda start: _descend(turned, start, free | ~start.zeros, rounds, 12))(starts)

    exact = pick(improve(_mended, starts, needed))
    ideal = jax.vmap(lambda basis: scores.ideal_spans(system.rotated(basis), sizes, moments))(starts.rotation)
    return exact, improve(_estimated, starts._replace(spans=ideal), needed & ~(exact.score < scores.INEXACT))
