"""Expectations over a process's next state, from the laws of its axes alone."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.linalg import diagonal, dot, epsilon, solve
from jaxdisc.shocks.shock import Shock, wave

# The next state is a centre plus, for each of these, a vector times an independent standardized shock.
Moves = list[tuple[Array, Shock]]


def _state(system: Any, values: Sequence[Array]) -> Array:
    return jnp.atleast_1d(system.to_state(list(values)))


def _expect(system: Any, state: Array, function: Callable[[Array, Moves], Any]) -> Any:
    """The mean of `function(centre, moves)`, over the axes that have to be summed or integrated numerically.

    Those are the finite ones, those that another is given, and all of them if the state is not linear in the axes.
    """
    axes, now, dtype = system.axes, system._axis_values(state), state.dtype
    given = {g for axis in axes for g in axis.given}
    summed = [k for k, x in enumerate(axes) if x.size or (x.free and (k in given or not system._is_affine))]
    known = {k: now[x.lag_of] for k, x in enumerate(axes) if x.lag_of is not None}

    def law_of(k: int, ahead: dict[int, Array]) -> Any:
        return system.conditional(k, now, [ahead[g] for g in axes[k].given])

    def over(rest: list[int], ahead: dict[int, Array]) -> Any:
        if not rest:
            laws = {k: law_of(k, ahead) for k in range(len(axes)) if k not in ahead}
            means = [jnp.asarray(laws[k].mean, dtype) if k in laws else ahead[k] for k in range(len(axes))]

            def moved(k: int, z: Array) -> Array:
                return _state(system, [*means[:k], means[k] + laws[k].std * z, *means[k + 1 :]])

            slopes = (jax.jacfwd(partial(moved, k))(jnp.zeros((), dtype)) for k in laws)
            return function(
                _state(system, means), [(x, law.shock) for x, law in zip(slopes, laws.values(), strict=True)]
            )
        if axes[k := rest[0]].size:
            points = jnp.arange(axes[k].size, dtype=dtype)
            weights = jnp.asarray(system.transitions(k), dtype)[now[k].astype(jnp.int32)]
        else:
            law = law_of(k, ahead)
            z, weights = law.shock._rule(dtype, len(summed) > 2)
            points = law.mean + law.std * z
        results = jax.vmap(lambda x: over(rest[1:], ahead | {k: x}))(points)

        def average(x: Array) -> Array:
            own = weights.reshape(-1, *[1] * (x.ndim - 1))
            return jnp.where(own > 0, own.astype(x.dtype) * x, 0).sum(0)

        return jax.tree.map(average, results)

    return over(sorted(summed, key=lambda k: len(axes[k].given)), known)


def characteristic(system: Any, state: Array, frequencies: Array) -> Array:
    """`E[exp(i t . (x' - x))]` given the state `x`, for each row `t` of `frequencies`."""

    def given(center: Array, moves: Moves) -> Array:
        total = wave(dot(frequencies, center - state))
        for slope, shock in moves:
            total *= shock._characteristic(dot(frequencies, slope))
        return total

    return _expect(system, state, given)


def moments(system: Any, state: Array) -> tuple[Array, Array]:
    """The mean and the covariance of the next state."""
    mean = _expect(system, state, lambda center, _: center)

    def squares(center: Array, moves: Moves) -> Any:
        return sum(jnp.outer(x, x) for x in (center - mean, *(x for x, _ in moves)))

    return mean, _expect(system, state, squares)


def axis_values(system: Any, state: Array) -> list[Array]:
    """The inverse of `to_state`: by Newton's method on the continuous axes, for each value of the finite ones."""
    axes, dtype = system.axes, state.dtype
    continuous = [k for k, x in enumerate(axes) if not x.size]
    middles: list[Any] = []
    for k in continuous:
        middles.append(system.middle(k) if axes[k].free else middles[continuous.index(axes[k].lag_of)])
    start = jnp.asarray(middles, dtype)

    def invert(labels: Array) -> tuple[Array, Array]:
        def values(x: Array) -> list[Array]:
            own, finite = iter(x), iter(labels)
            return [next(finite if axis.size else own) for axis in axes]

        # Each variable is measured against its slope at the start, so that units do not matter.
        unit = jnp.abs(jax.jacfwd(lambda x: _state(system, values(x)))(start)).sum(1)

        def gap(x: Array) -> Array:
            return (_state(system, values(x)) - state) / jnp.where(unit > 0, unit, 1)

        def step(_: Array, x: Array) -> Array:
            slopes = jax.jacfwd(gap)(x)
            gram = dot(slopes.T, slopes)
            ridge = jnp.diag(jnp.where(diagonal(gram) > 0, epsilon(x) * diagonal(gram), 1))
            direction = solve(gram + ridge, dot(gap(x), slopes))
            options = x[None] - jnp.exp2(-jnp.arange(12, dtype=dtype))[:, None] * direction[None]
            return options[jnp.nanargmin((jax.vmap(gap)(options) ** 2).sum(1))]

        found = loops.fori_loop(0, 20, step, start)
        return jnp.stack(values(found)), (gap(found) ** 2).sum()

    found, gaps = jax.vmap(invert)(
        jnp.asarray(list(product(*(range(x.size) for x in axes if x.size))), dtype)
    )
    return list(found[jnp.nanargmin(gaps)])
