"""The fixed point of a contraction, differentiated implicitly."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import krylov, loops
from jaxdisc.base.linalg import by_precision

_MAX_STEPS, _MAX_FASTER_STEPS = 20_000, 300


def fixed_point(
    update: Callable[[Array], Array], start: Array, faster: Callable[[Array], Array] | None = None
) -> Array:
    """The `x` with `update(x) = x`, or NaN if iteration does not find it.

    `faster` may stand in for `update` in the iteration, if it has the same fixed point.
    """
    tolerance, most = by_precision(start, 1e-13, 2e-6), _MAX_FASTER_STEPS if faster else _MAX_STEPS

    def iterate(_: Callable[[Array], Array], start: Array) -> Array:
        def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            new = (faster or update)(state[0])
            return new, jnp.abs(new - state[0]).max() / jnp.abs(new).max(), state[2] + 1

        first = (start, jnp.ones((), start.dtype), jnp.int32(0))
        x, change, _ = loops.while_loop(lambda state: (state[1] > tolerance) & (state[2] < most), step, first)
        return jnp.where(change <= tolerance, x, jnp.nan)

    def tangent(linear: Callable[[Array], Array], y: Array) -> Array:
        flat = krylov.solve(
            lambda x: linear(x.reshape(y.shape)).reshape(-1), y.reshape(-1), tolerance, _MAX_STEPS
        )
        return flat.reshape(y.shape)

    return lax.custom_root(lambda x: x - update(x), lax.stop_gradient(start), iterate, tangent)
