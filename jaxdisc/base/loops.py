"""Loops and branches that are Python's on the host, and JAX's when traced.

JAX's are also made to work inside a user's `shard_map`. There a value's type says over which devices it varies, and a
loop's state must keep its type. A state that starts as a constant does not, so it is first marked as varying like
everything else that the loop reads.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.arrays import xp
from jaxdisc.base.limits import for_accelerator
from jaxdisc.base.unstable import Tracer, marked_varying, varying_axes, with_batching_rule

# What a loop carries from turn to turn, which may be any pytree.
State = TypeVar("State")
# How many flagged members of a batch an accelerator takes through a stage of `when` together. A CPU takes one.
_TOGETHER = 32


# --- A loop's state inside `shard_map` ---


def _varying(state: State, *steps: Callable[[State], object]) -> State:
    """The state, marked as varying over every axis over which it or a result of the `steps` varies."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return state
    traced = jax.make_jaxpr(lambda state: [step(state) for step in steps])(state)
    axes = frozenset().union(*map(varying_axes, (*traced.in_avals, *traced.out_avals)))

    def mark(x: Any) -> Any:
        missing = tuple(sorted(axes - varying_axes(jax.typeof(x))))
        return marked_varying(jnp.asarray(x), missing) if missing else x

    return jax.tree.map(mark, state)


# --- Loops ---


def while_loop(
    goes_on: Callable[[State], Array | bool], step: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`."""
    if xp.on_host:
        while goes_on(state):
            state = step(state)
        return state
    return lax.while_loop(goes_on, step, _varying(state, goes_on, step))


def fori_loop(
    start: Array | int, stop: Array | int, step: Callable[[Any, State], State], state: State
) -> State:
    """`lax.fori_loop`."""
    if xp.on_host:
        for number in range(start, stop):
            state = step(number, state)
        return state
    if isinstance(stop, int) or not varying_axes(jax.typeof(stop)):
        # Adding `0 * stop` gives the trial step a counter of the type that the loop's own will have.
        state = _varying(state, lambda state: step(jnp.asarray(start) + 0 * stop, state))
        return lax.fori_loop(start, stop, step, state)

    # The number of steps varies between devices, so the counter becomes a part of the state, and is marked with it.
    def goes_on(carry: tuple[Array, State]) -> Array:
        number, _ = carry
        return number < stop

    def counted_step(carry: tuple[Array, State]) -> tuple[Array, State]:
        number, state = carry
        return number + 1, step(number, state)

    _, state = while_loop(goes_on, counted_step, (jnp.asarray(start, stop.dtype), state))
    return state


def scan(
    step: Callable[[Any, Any], Any], state: Any, xs: Any, length: int | None = None, reverse: bool = False
) -> Any:
    """`lax.scan`. On the host it runs forward, over `xs`."""
    if xp.on_host:
        results = []
        count = len(jax.tree.leaves(xs)[0])
        for number in range(count):
            state, result = step(state, member(xs, number))
            results.append(result)
        return state, stacked(results)

    def trial_step(state: Any) -> Any:
        # Only types matter here, and the sum over `xs` has the type of one of its members.
        return step(state, jax.tree.map(lambda x: x.sum(0).astype(x.dtype), xs))

    return lax.scan(step, _varying(state, trial_step), xs, length, reverse)


def member(stack: State, index: object) -> State:
    """One of a stack of pytrees, or several if `index` is an array."""
    if isinstance(index, Tracer) and not index.ndim:
        # A slice compiles to less than indexing does, which also allows for a negative index.
        return jax.tree.map(lambda x: xp.window(x, index, 1)[0], stack)
    return jax.tree.map(lambda x: x[index], stack)


def stacked(trees: list[State]) -> State:
    """The stack of several pytrees."""
    return jax.tree.map(lambda *parts: xp.asarray(parts), *trees)


def each(function: Callable[[Any], State], xs: object) -> State:
    """`lax.map`."""
    if not xp.on_host:
        return lax.map(function, xs)
    _, results = scan(lambda _, x: (None, function(x)), None, xs)
    return results


def vmap(function: Callable[[Any], State], xs: object) -> State:
    """`jax.vmap(function)(xs)`. On the host it is a Python loop, so use it only for a few members."""
    return each(function, xs) if xp.on_host else jax.vmap(function)(xs)


def settle(step: Callable[[Array], Array], state: Array, rounds: int) -> Array:
    """An array after this many steps. The host stops early at a fixed point, which a GPU could not do cheaply."""
    if not xp.on_host:
        return fori_loop(0, rounds, lambda _, x: step(x), state)
    for _ in range(rounds):
        before = state
        state = step(before)
        if (state == before).all():
            break
    return state


# --- Branches ---


def either(flag: Array, first: State, second: State) -> State:
    """One of two pytrees. A vector of flags picks among stacks, member by member."""
    if not isinstance(flag, Tracer) and getattr(flag, "ndim", 0) == 0:
        return first if flag else second

    def pick(a: Array, b: Array) -> Array:
        trailing_axes = (1,) * (xp.ndim(a) - flag.ndim)
        return xp.where(flag.reshape(flag.shape + trailing_axes), a, b)

    return jax.tree.map(pick, first, second)


def bisect(is_past: Callable[[State], Any], low: State, high: State, rounds: int) -> tuple[State, State]:
    """Narrow a bracket, or an array of them, around the point at which `is_past` turns true."""

    def halve(_: object, bracket: tuple[Any, Any]) -> tuple[Any, Any]:
        low, high = bracket
        middle = (low + high) / 2
        return either(is_past(middle), (low, middle), (middle, high))

    if not isinstance(low, float):
        return fori_loop(0, rounds, halve, (low, high))
    for number in range(rounds):
        low, high = halve(number, (low, high))
    return low, high


def any_member(flag: Array | bool) -> Array:
    """The flag, or under `vmap` whether any member has it. A `lax.cond` on this runs only one of its branches."""
    return with_batching_rule(lambda flag: flag, lambda _, __, flags: (any_member(flags.any()), False))(flag)


def when(flag: Array, stage: Callable[[Any], State], operand: object, default: State) -> State:
    """`stage(operand)` if `flag` holds, and otherwise `default`, which has the same shapes. It has no derivative.

    Under `vmap` a branch would take every member through the stage. Here only the flagged ones go, in a loop. So that
    they can be picked out, `stage` must read every traced value from `operand`.
    """
    if xp.on_host:
        return stage(operand) if flag else default

    def one(flag: Array | bool, operand: Any, default: Any) -> Any:
        return lax.cond(flag, lambda: stage(operand), lambda: default)

    def many(count: int, batched: list, *arguments: object) -> tuple[Any, Any]:
        def to_batch(x: Array, is_batched: bool) -> Array:
            member_shape = x.shape[1:] if is_batched else x.shape
            return jnp.broadcast_to(x, (count, *member_shape))

        flags, operands, defaults = jax.tree.map(to_batch, list(arguments), batched)
        size = _TOGETHER if for_accelerator() else 1
        stage_on_group = jax.vmap(stage) if size > 1 else partial(lax.map, stage)
        # How many members are flagged, up to and including each one.
        ranks = jnp.cumsum(flags, dtype=jnp.int32)

        def turn(number: Array, results: State) -> State:
            wanted_ranks = number * size + jnp.arange(1, size + 1, dtype=jnp.int32)
            # The last flagged member fills up the last turn.
            index = xp.searchsorted(ranks, jnp.minimum(wanted_ranks, ranks[-1]))
            found = stage_on_group(member(operands, index))
            return jax.tree.map(lambda x, new: x.at[index].set(new), results, found)

        results = defaults
        if count:
            turns = (flags.sum(dtype=jnp.int32) + size - 1) // size
            results = fori_loop(0, turns, turn, defaults)
        return results, jax.tree.map(lambda _: True, results)

    return with_batching_rule(one, many)(flag, operand, default)
