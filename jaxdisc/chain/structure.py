"""What the shapes of a chain's factors reveal: which axes move by themselves.

A factor has length one on each axis that it does not depend on, so the shapes alone say which axes depend on which. A
set of axes that depends on no other is a Markov chain of its own, and a much smaller one. `stationary.py` and
`valuation.py` solve such chains first.

The last section reads the probabilities themselves, to see which states can be reached from which.
"""

import math
from collections.abc import Callable, Sequence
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


# --- Which axes depend on which ---


@lru_cache(maxsize=256)
def _closures(layout: Layout, shapes: tuple[tuple[int, ...], ...]) -> list[frozenset[int]]:
    axes = range(len(layout.shape))
    needs = []
    for k, shape in enumerate(shapes):
        parents = [axis for axis in axes if shape[layout.dim_of(axis)] > 1]
        needs.append({k, *layout.given[k], *parents})
    # Each pass adds what the needed axes need in turn.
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
        apart = [part for part in parts if not part & closure]
        overlapping = [part for part in parts if part & closure]
        parts = [*apart, closure.union(*overlapping)]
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


@program(static=2, host=small)
def _select(layout: Layout, axes: Axes, factors: Factors) -> Factors:
    """The factors of `axes`, without the dimensions of the other axes."""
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
        and products.storage_of(layout, tuple(factors)).has_axes
        and layout.given[last] == tuple(range(last))
        and math.prod(factors[last].shape[: last + 1]) == 1
        and all(factor.shape[last] == 1 for factor in factors)
    )


def with_types_drawn(layout: Layout, factors: Factors, shares: Sequence[Array]) -> tuple[Layout, Factors]:
    """The chain in which permanent types are drawn anew each period, which has the same stationary law."""
    if not shares:
        return layout, factors
    drawn = list(factors)
    for k, law in zip(layout.permanent, shares, strict=True):
        drawn[k] = law.reshape(*[1] * len(factors), -1)
    return replace(layout, permanent=()), tuple(drawn)


def spread(layout: Layout, axes: Axes, values: Array) -> Array:
    """Values over the states of some axes, shaped to broadcast to those of all."""
    return values.reshape([size if k in axes else 1 for k, size in enumerate(layout.shape)])


# --- Which states can be reached ---


@program(static=2, host=small)
def period(layout: Layout, block: int, factors: Factors, law: Array) -> Array:
    """The period of the likeliest state: the greatest common divisor of the times at which it can return.

    The times up to three times the number of states determine it. We stop sooner if the divisor is one, or if the same
    states are reached at two returns in a row, since from then on everything repeats.
    """
    factors = xp.stop_gradient(factors)
    state = law.argmax()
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
    _, divisor, *_ = loops.while_loop(_goes_on, step, first)
    return xp.maximum(divisor, 1)


@program(static=2, host=small)
def is_reducible(layout: Layout, block: int, factors: Factors, law: Array) -> Array:
    """Whether the likeliest state proves a second closed class, by being recurrent and out of some state's reach."""

    def connected(product: Callable[..., Array]) -> Array:
        """The states that repeated products link to the likeliest one."""

        def widen(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            reached, _ = carry
            wider = reached | (product(layout, block, factors, reached.astype(law.dtype)) > 0)
            more = (wider != reached).any() & ~wider.all()
            return wider, more

        start = xp.arange(layout.n_states) == law.argmax()
        reached, _ = loops.while_loop(_goes_on, widen, (start, xp.asarray(True)))
        return reached

    leads_to_it = connected(products.expect)
    follows_it = connected(products.push)
    is_out_of_reach = ~leads_to_it.all()
    is_recurrent = (leads_to_it | ~follows_it).all()
    return is_out_of_reach & is_recurrent


def _goes_on(carry: tuple) -> Array:
    """The condition of a loop whose state ends with a flag for whether to go on."""
    return carry[-1]
