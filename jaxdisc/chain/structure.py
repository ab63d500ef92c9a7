"""What the shapes of a chain's factors reveal: which axes move by themselves."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

from jax import Array

from jaxdisc.base import loops, thresholds
from jaxdisc.base.arrays import xp
from jaxdisc.base.programs import program
from jaxdisc.chain import products
from jaxdisc.chain.layout import Layout, small

Axes = tuple[int, ...]
Factors = tuple[Array, ...]


@lru_cache(maxsize=256)
def _closures(layout: Layout, shapes: tuple[tuple[int, ...], ...]) -> list[frozenset[int]]:
    axes = range(len(layout.shape))
    needs = [
        {k, *layout.given[k], *(j for j in axes if shape[max(j - layout.split + 1, 0)] > 1)}
        for k, shape in enumerate(shapes)
    ]
    for _ in axes:
        needs = [set().union(*(needs[j] for j in need)) for need in needs]
    return list(map(frozenset, needs))


def closures(layout: Layout, factors: Sequence[Array]) -> list[frozenset[int]]:
    """For each axis, itself and all the axes that it depends on, directly or not."""
    return _closures(layout, tuple(factor.shape for factor in layout.chances(factors)))


def size_of(layout: Layout, axes: Sequence[int] | frozenset[int]) -> int:
    """The number of states on these axes."""
    return math.prod(layout.shape[k] for k in axes)


def independent_parts(layout: Layout, factors: Sequence[Array]) -> list[Axes]:
    """The groups of axes that have nothing to do with each other."""
    parts: list[frozenset[int]] = []
    for closure in closures(layout, factors):
        parts = [*(x for x in parts if not x & closure), closure.union(*(x for x in parts if x & closure))]
    return sorted(tuple(sorted(part)) for part in parts)


def autonomous(layout: Layout, factors: Sequence[Array], most: int) -> Axes:
    """Some, but not all, of the axes, which move by themselves and have at most `most` states. There may be none."""
    chosen: frozenset[int] = frozenset()
    for closure in sorted(closures(layout, factors), key=lambda axes: size_of(layout, axes)):
        if size_of(layout, chosen | closure) <= min(most, layout.n_states - 1):
            chosen |= closure
    return tuple(sorted(chosen))


def leading(layout: Layout, factors: Sequence[Array]) -> Axes:
    """The axes that are solved for first, as a chain of their own on one device. There may be none.

    In a Schur basis they are all but the last block. A chain that is small, or on a mesh, takes only as many as
    elimination can solve.
    """
    is_large = layout.mesh is None and layout.n_states > thresholds.HOST
    return autonomous(layout, factors, layout.n_states // 2 if is_large else thresholds.DENSE)


@program("finding the stationary law", static=2, host=small)
def _select(layout: Layout, axes: Axes, factors: Factors) -> Factors:
    others = [k for k in range(len(layout.shape)) if k not in axes]
    return tuple(layout.unmerge(factor).squeeze(tuple(others)) for factor in factors)


def restrict(layout: Layout, factors: Sequence[Array], axes: Axes) -> tuple[Layout, Factors]:
    """The chain of axes that move by themselves."""
    return layout.only(axes), _select(layout, axes, tuple(factors[k] for k in axes))


def last_only_follows(layout: Layout, factors: Sequence[Array]) -> bool:
    """Whether the last axis is drawn given the same period's other axes, and nothing depends on it."""
    last = len(factors) - 1
    return (
        layout.mesh is None
        and not layout.sparse
        and layout.given[last] == tuple(range(last))
        and math.prod(factors[last].shape[: last + 1]) == 1
        and all(factor.shape[last] == 1 for factor in factors)
    )


def with_types_drawn(layout: Layout, factors: Factors, shares: Sequence[Array]) -> tuple[Layout, Factors]:
    """The chain in which permanent types are drawn anew each period, which has the same stationary law."""
    if not shares:
        return layout, factors
    drawn = {k: x.reshape(*[1] * len(factors), -1) for k, x in zip(layout.permanent, shares, strict=True)}
    return replace(layout, permanent=()), tuple(drawn.get(k, factor) for k, factor in enumerate(factors))


def spread(layout: Layout, axes: Axes, values: Array) -> Array:
    """Values over the states of some axes, shaped to broadcast to those of all."""
    return values.reshape([size if k in axes else 1 for k, size in enumerate(layout.shape)])


@program("finding the stationary law", static=2, host=small)
def period(layout: Layout, block: int, factors: Factors, law: Array) -> Array:
    """The period of the likeliest state, which the times of return within three times the states determine."""
    factors, state = xp.stop_gradient(factors), law.argmax()
    start = xp.arange(layout.n_states, dtype=state.dtype) == state

    def step(carry: tuple) -> tuple:
        time, divisor, reached, at_return, _ = carry
        reached = products.push(layout, block, factors, reached.astype(law.dtype)) > 0
        back = reached[state]
        divisor = xp.where(back, xp.gcd(divisor, time), divisor)
        repeats = back & (reached == at_return).all()
        more = (divisor != 1) & ~repeats & reached.any() & (time // 3 < layout.n_states)
        return time + 1, divisor, reached, xp.where(back, reached, at_return), more

    first = (xp.int32(1), xp.int32(0), start, start, xp.asarray(True))
    return xp.maximum(loops.while_loop(lambda carry: carry[-1], step, first)[1], 1)


@program("looking for closed classes", static=2, host=small)
def is_reducible(layout: Layout, block: int, factors: Factors, law: Array) -> Array:
    """Whether the likeliest state proves a second closed class, by being recurrent and out of some state's reach."""

    def closure(product: products.Product) -> Array:
        def widen(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            wider = carry[0] | (product(layout, block, factors, carry[0].astype(law.dtype)) > 0)
            return wider, (wider != carry[0]).any() & ~wider.all()

        start = (xp.arange(layout.n_states) == law.argmax(), xp.asarray(True))
        return loops.while_loop(lambda carry: carry[1], widen, start)[0]

    before, after = closure(products.expect), closure(products.push)
    return ~before.all() & (before | ~after).all()
