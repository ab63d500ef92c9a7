"""The fixed point of a contraction, differentiated implicitly."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import krylov, loops
from jaxdisc.base.linalg import by_precision, diagonal, dot, epsilon, solve

_MAX_STEPS, _MAX_FASTER_STEPS = 20_000, 300
_STRIDES, _STRIDE = 7, 7


def extrapolated(update: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Many steps of a slow contraction, then a jump by reduced-rank extrapolation if that leaves it less to do."""

    def stride(x: Array, _: None) -> tuple[Array, Array]:
        after = loops.fori_loop(0, _STRIDE, lambda _, x: update(x), x)
        return after, (after - x).ravel()

    def faster(start: Array) -> Array:
        last, moves = loops.scan(stride, start, None, _STRIDES)
        # The first stride is left out: it only damps what the last jump stirred up.
        scale = jnp.abs(moves[-1]).max()
        changes = jnp.diff(moves[1:], axis=0) / scale
        gram = dot(changes, changes.T)
        gram += 10 * epsilon(gram) * jnp.diag(diagonal(gram))
        jump = last - dot(solve(gram, dot(changes, moves[-1] / scale)), moves[2:]).reshape(last.shape)
        pair = jnp.stack([jump, last])
        stepped = lax.map(update, pair)
        left = ((stepped - pair) ** 2).reshape(2, -1).sum(1)
        return jnp.where(left[0] < left[1], stepped[0], stepped[1])

    return faster


def fixed_point(
    update: Callable[[Array], Array],
    start: Array,
    faster: Callable[[Array], Array] | None = None,
    enough: float = 0.0,
) -> Array:
    """The `x` with `update(x) = x`, or NaN if iteration does not find it.

    `faster` may stand in for `update` in the iteration, if it has the same fixed point. It may stop once a step
    changes `x` by the share `enough`.
    """
    tolerance, most = by_precision(start, 1e-13, 2e-6), _MAX_FASTER_STEPS if faster else _MAX_STEPS
    enough = max(enough, tolerance)

    def iterate(_: Callable[[Array], Array], start: Array) -> Array:
        def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            new = (faster or update)(state[0])
            return new, jnp.abs(new - state[0]).max() / jnp.abs(new).max(), state[2] + 1

        first = (start, jnp.ones((), start.dtype), jnp.int32(0))
        x, change, _ = loops.while_loop(lambda state: (state[1] > enough) & (state[2] < most), step, first)
        return jnp.where(change <= enough, x, jnp.nan)

    def tangent(linear: Callable[[Array], Array], y: Array) -> Array:
        flat = krylov.solve(
            lambda x: linear(x.reshape(y.shape)).reshape(-1), y.reshape(-1), tolerance, _MAX_STEPS
        )
        return flat.reshape(y.shape)

    return lax.custom_root(lambda x: x - update(x), lax.stop_gradient(start), iterate, tangent)
