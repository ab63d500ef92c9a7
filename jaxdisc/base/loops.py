"""JAX's loops, made to work inside a user's `shard_map`.

There a value's type says over which devices it varies, and a loop's state must keep its type. A state that starts as a
constant does not, so it is first marked as varying like everything else that the loop reads.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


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
    return lax.while_loop(goes_on, step, _varying(state, goes_on, step))


def fori_loop(start: Any, stop: Any, step: Callable[[Any, Any], Any], state: Any) -> Any:
    """`lax.fori_loop`."""
    if isinstance(stop, int) or not _axes_of(jax.typeof(stop)):
        state = _varying(state, lambda state: step(jnp.asarray(start, jnp.result_type(stop)), state))
        return lax.fori_loop(start, stop, step, state)
    first = (jnp.asarray(start, stop.dtype), state)
    return while_loop(lambda x: x[0] < stop, lambda x: (x[0] + 1, step(*x)), first)[1]


def scan(
    step: Callable[[Any, Any], Any], state: Any, xs: Any, length: int | None = None, reverse: bool = False
) -> Any:
    """`lax.scan`."""

    def first(state: Any) -> Any:
        return step(state, jax.tree.map(lambda x: x.sum(0).astype(x.dtype), xs))

    return lax.scan(step, _varying(state, first), xs, length, reverse)
