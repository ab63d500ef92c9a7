"""The fixed point `x = F(x)` of a contraction, differentiated implicitly.

`fixed_point` finds it by iteration, and `extrapolated` makes a slow iteration faster. The derivative does not go
through the iterations. For a change `dF` in the map, it solves

    (I - F'(x)) dx = dF

with `krylov.solve`, which needs only products with the Jacobian `F'(x)`.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import krylov, loops
from jaxdisc.base.linalg import by_precision, diagonal, dot, epsilon, solve

# The most steps of the plain iteration, and of a faster one, each of whose steps does the work of many.
_MAX_STEPS = 20_000
_MAX_FASTER_STEPS = 300
# Before each jump, `extrapolated` takes `_STRIDES` strides of `_STRIDE` plain steps.
_STRIDES = 7
_STRIDE = 7


def extrapolated(update: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A faster map with the same fixed point as the slow contraction `update`.

    It takes many plain steps, and then jumps by reduced-rank extrapolation: to the combination of the recent iterates
    whose next move would be smallest if the map were linear. It keeps the jump only if that leaves less to do.
    """

    def stride(x: Array, _: None) -> tuple[Array, Array]:
        after = loops.fori_loop(0, _STRIDE, lambda _, x: update(x), x)
        return after, (after - x).ravel()

    def faster(start: Array) -> Array:
        last, moves = loops.scan(stride, start, None, _STRIDES)

        # Regress the last move on the changes between moves, with a ridge at the level of rounding.
        # The first stride is left out: it only damps what the last jump stirred up.
        scale = jnp.abs(moves[-1]).max()
        changes = jnp.diff(moves[1:], axis=0) / scale
        gram = dot(changes, changes.T)
        gram += 10 * epsilon(gram) * jnp.diag(diagonal(gram))
        weights = solve(gram, dot(changes, moves[-1] / scale))
        jump = last - dot(weights, moves[2:]).reshape(last.shape)

        # Take one more step from the jump and from the last iterate, and keep the one that moves less.
        pair = jnp.stack([jump, last])
        stepped = lax.map(update, pair)
        squared_moves = ((stepped - pair) ** 2).reshape(2, -1).sum(1)
        jump_is_better = squared_moves[0] < squared_moves[1]
        return jnp.where(jump_is_better, stepped[0], stepped[1])

    return faster


def fixed_point(
    update: Callable[[Array], Array],
    start: Array,
    faster: Callable[[Array], Array] | None = None,
    enough: float = 0.0,
    by_row: bool = False,
) -> Array:
    """The `x` with `update(x) = x`, or NaN if iteration does not find it.

    `faster` may stand in for `update` in the iteration, if it has the same fixed point. The iteration stops once a step
    changes `x` by no more than the share `enough`, or by no more than a tolerance that suits the dtype. That is a
    share of the largest entry, or `by_row` of the largest in each row, where the rows may differ greatly in size.
    """
    tolerance = by_precision(start, 1e-13, 2e-6)
    enough = max(enough, tolerance)
    advance = faster or update
    most_steps = _MAX_FASTER_STEPS if faster else _MAX_STEPS

    def iterate(_: Callable[[Array], Array], start: Array) -> Array:
        def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, _, steps = state
            new = advance(x)
            axis = 1 if by_row else None
            change = (jnp.abs(new - x).max(axis) / jnp.abs(new).max(axis)).max()
            return new, change, steps + 1

        def goes_on(state: tuple[Array, Array, Array]) -> Array:
            _, change, steps = state
            return (change > enough) & (steps < most_steps)

        first = (start, jnp.ones((), start.dtype), jnp.int32(0))
        x, change, _ = loops.while_loop(goes_on, step, first)
        return jnp.where(change <= enough, x, jnp.nan)

    def tangent(linear: Callable[[Array], Array], y: Array) -> Array:
        """The `x` with `linear(x) = y`, where `linear` multiplies by `I - F'`."""

        def on_vectors(x: Array) -> Array:
            return linear(x.reshape(y.shape)).reshape(-1)

        return krylov.solve(on_vectors, y.reshape(-1), tolerance, _MAX_STEPS).reshape(y.shape)

    return lax.custom_root(lambda x: x - update(x), lax.stop_gradient(start), iterate, tangent)
