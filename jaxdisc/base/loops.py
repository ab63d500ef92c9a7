"""Loops and branches that are Python's on the host, and JAX's when traced.

JAX's are also made to work inside a user's `shard_map`. There a value's type says over which devices it varies, and a
loop's state must keep its type. A state that starts as a constant does not, so it is first marked as varying like
everything else that the loop reads.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import Tracer
from jax.custom_batching import custom_vmap

from jaxdisc.base.arrays import xp
from jaxdisc.base.limits import for_accelerator

# How many flagged members of a batch an accelerator takes through a stage of `when` together. A CPU takes one.
_TOGETHER = 32


def _axes_of(aval: Any) -> frozenset:
    return getattr(getattr(aval, "mat", None), "varying", None) or getattr(aval, "vma", frozenset())


def _varying(state: Any, *steps: Callable[[Any], Any]) -> Any:
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return state
    traced = jax.make_jaxpr(lambda state: [step(state) for step in steps])(state)
    axes = frozenset().union(*map(_axes_of, (*traced.in_avals, *traced.out_avals)))

    def mark(x: Any) -> Any:
        if not (missing := tuple(sorted(axes - _axes_of(jax.typeof(x))))):
            return x
        x = jnp.asarray(x)
        return lax.pcast(x, missing, to="varying") if hasattr(lax, "pcast") else lax.pvary(x, missing)  # type: ignore[attr-defined]

    return jax.tree.map(mark, state)


def while_loop(goes_on: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
    """`lax.while_loop`."""
    if xp.on_host:
        while goes_on(state):
            state = step(state)
        return state
    return lax.while_loop(goes_on, step, _varying(state, goes_on, step))


def fori_loop(start: Any, stop: Any, step: Callable[[Any, Any], Any], state: Any) -> Any:
    """`lax.fori_loop`."""
    if xp.on_host:
        for number in range(start, stop):
            state = step(number, state)
        return state
    if isinstance(stop, int) or not _axes_of(jax.typeof(stop)):
        state = _varying(state, lambda state: step(jnp.asarray(start) + 0 * stop, state))
        return lax.fori_loop(start, stop, step, state)
    first = (jnp.asarray(start, stop.dtype), state)
    return while_loop(lambda x: x[0] < stop, lambda x: (x[0] + 1, step(*x)), first)[1]


def scan(
    step: Callable[[Any, Any], Any], state: Any, xs: Any, length: int | None = None, reverse: bool = False
) -> Any:
    """`lax.scan`. On the host it runs forward, over `xs`."""
    if xp.on_host:
        results = []
        for number in range(len(jax.tree.leaves(xs)[0])):
            state, result = step(state, member(xs, number))
            results.append(result)
        return state, stacked(results)

    def first(state: Any) -> Any:
        return step(state, jax.tree.map(lambda x: x.sum(0).astype(x.dtype), xs))

    return lax.scan(step, _varying(state, first), xs, length, reverse)


def member(stack: Any, index: Any) -> Any:
    """One of a stack of pytrees, or several if `index` is an array."""
    if isinstance(index, Tracer) and not index.ndim:
        # A slice compiles to less than indexing does, which also allows for a negative index.
        return jax.tree.map(lambda x: xp.window(x, index, 1)[0], stack)
    return jax.tree.map(lambda x: x[index], stack)


def stacked(trees: list[Any]) -> Any:
    """The stack of several pytrees."""
    return jax.tree.map(lambda *parts: xp.asarray(parts), *trees)


def each(function: Callable[[Any], Any], xs: Any) -> Any:
    """`lax.map`."""
    return scan(lambda _, x: (None, function(x)), None, xs)[1] if xp.on_host else lax.map(function, xs)


def vmap(function: Callable[[Any], Any], xs: Any) -> Any:
    """`jax.vmap(function)(xs)`. On the host it is a loop, and so is for a few members only."""
    return each(function, xs) if xp.on_host else jax.vmap(function)(xs)


def settle(step: Callable[[Any], Any], state: Any, rounds: int) -> Any:
    """An array after this many steps. The host stops early at a fixed point, which a GPU could not do cheaply."""
    if not xp.on_host:
        return fori_loop(0, rounds, lambda _, x: step(x), state)
    for _ in range(rounds):
        state, before = step(state), state
        if (state == before).all():
            break
    return state


def either(flag: Any, first: Any, second: Any) -> Any:
    """One of two pytrees. A vector of flags picks among stacks, member by member."""
    if not isinstance(flag, Tracer) and getattr(flag, "ndim", 0) == 0:
        return first if flag else second

    def pick(a: Any, b: Any) -> Any:
        return xp.where(flag.reshape(flag.shape + (1,) * (xp.ndim(a) - flag.ndim)), a, b)

    return jax.tree.map(pick, first, second)


def bisect(is_past: Callable[[Any], Any], low: Any, high: Any, rounds: int) -> tuple[Any, Any]:
    """Narrow a bracket, or an array of them, around the point at which `is_past` turns true."""

    def halve(_: Any, bracket: tuple[Any, Any]) -> tuple[Any, Any]:
        middle = (bracket[0] + bracket[1]) / 2
        return either(is_past(middle), (bracket[0], middle), (middle, bracket[1]))

    if not isinstance(low, float):
        return fori_loop(0, rounds, halve, (low, high))
    for number in range(rounds):
        low, high = halve(number, (low, high))
    return low, high


def when(flag: Any, stage: Callable[[Any], Any], operand: Any, default: Any) -> Any:
    """`stage(operand)` if `flag` holds, and otherwise `default`, which has the same shapes. It has no derivative.

    Under `vmap` a branch would take every member through the stage. Here only the flagged ones go, in a loop. So that
    they can be picked out, `stage` must read every traced value from `operand`.
    """
    if xp.on_host:
        return stage(operand) if flag else default

    @custom_vmap
    def one(flag: Any, operand: Any, default: Any) -> Any:
        return lax.cond(flag, lambda: stage(operand), lambda: default)

    @one.def_vmap
    def many(count: int, batched: list, *arguments: Any) -> tuple[Any, Any]:
        flags, operands, defaults = jax.tree.map(
            lambda x, is_batched: jnp.broadcast_to(x, (count, *x.shape[is_batched:])),
            list(arguments),
            batched,
        )
        size, ranks = _TOGETHER if for_accelerator() else 1, jnp.cumsum(flags, dtype=jnp.int32)

        def some(number: Any, results: Any) -> Any:
            # The last flagged member fills up the last turn.
            index = xp.searchsorted(
                ranks, jnp.minimum(number * size + jnp.arange(1, size + 1, dtype=jnp.int32), ranks[-1])
            )
            found = (jax.vmap(stage) if size > 1 else partial(lax.map, stage))(member(operands, index))
            return jax.tree.map(lambda x, new: x.at[index].set(new), results, found)

        results = (
            fori_loop(0, (flags.sum(dtype=jnp.int32) + size - 1) // size, some, defaults)
            if count
            else defaults
        )
        return results, jax.tree.map(lambda _: True, results)

    return one(flag, operand, default)
