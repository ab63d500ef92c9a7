"""A life-cycle chain, one age at a time.

A life cycle is stored as one stationary chain, with the age as an axis of its grid. The age goes up by one each period,
and those of the last age are replaced by newborns. The stationary law at an age is then a cohort's distribution at that
age, up to scale. This module takes such a chain apart into the states, the matrix and the moments of each age.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base.arrays import xp
from jaxdisc.base.limits import format_bytes, limits
from jaxdisc.base.programs import program
from jaxdisc.chain import products
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.stored import Stored


class ByAge(NamedTuple):
    """A life-cycle chain, age by age. Each age has `N` states, and the age itself is not among their variables.

    Attributes:
        states: `(ages, N)`, or `(ages, N, K)` for several variables.
        P: `(ages - 1, N, N)`. `P[t]` leads from the states of age `t` to those of age `t + 1`.
        mass: `(ages, N)`, a cohort's distribution. `mass[0]` is the initial one.
        mean: `(ages,)` or `(ages, K)`, the cohort's mean.
        variance: `(ages,)` or `(ages, K)`, the cohort's variance.
    """

    states: Array
    P: Any
    mass: Array
    mean: Array
    variance: Array


def axis_of(layout: Layout) -> int:
    """The axis of the age. It is an error if the chain has none."""
    if layout.age is None:
        raise ValueError(
            "The chain has no age, or more than one: make it from a jd.LifeCycleAR1 or jd.LifeCycleVAR, or by "
            "jd.Chain.fit(by_age=True), and join it with at most chains that have none."
        )
    return layout.age


def split(layout: Layout, values: Array) -> Array:
    """Values `(J, ...)` as `(ages, N, ...)`."""
    rest = values.shape[1:]
    axis = axis_of(layout)
    on_grid = values.reshape(layout.shape + rest)
    return jnp.moveaxis(on_grid, axis, 0).reshape(layout.shape[axis], -1, *rest)


def joined(layout: Layout, values: Array) -> Array:
    """The inverse of `split`."""
    rest = values.shape[2:]
    values = values.reshape(len(values), *within(layout).shape, *rest)
    return xp.moveaxis(values, 0, axis_of(layout)).reshape(-1, *rest)


def within(layout: Layout) -> Layout:
    """The layout of the states of one age."""
    return layout.only([k for k in range(len(layout.shape)) if k != layout.age])


def _at(factor: Array, index: Array, dim: int) -> Array:
    """The factor at one index of a dimension."""
    return xp.window(factor, index, 1, dim).squeeze(dim)


def move(layout: Layout, factors: tuple[Array, ...], age: Array) -> tuple[Array, ...]:
    """The factors, in the layout `within`, that lead from an age to the next."""
    axis = axis_of(layout)
    found = []
    for k, (factor, given) in enumerate(zip(factors, layout.given, strict=True)):
        factor = layout.unmerge(factor)
        if axis in given:
            next_age = (age + 1) % layout.shape[axis]
            next_age_dim = len(factors) + given.index(axis)
            factor = _at(factor, next_age, next_age_dim)
        if k != axis:
            # A factor that does not depend on the age has length one there, and the remainder is zero.
            found.append(_at(factor, age % factor.shape[axis], axis))
    return tuple(found)


def average(layout: Layout, law: Array, values: Array) -> Array:
    """The mean of values `(J, ...)` at each age."""
    mass = split(layout, law.reshape(-1, *[1] * (values.ndim - 1)))
    return (mass * split(layout, values)).sum(1) / mass.sum(1)


@program(static=1)
def _matrices(layout: Layout, factors: tuple[Array, ...]) -> Array:
    ages = jnp.arange(layout.shape[axis_of(layout)], dtype=jnp.int32)
    return jax.vmap(lambda age: products.dense(within(layout), move(layout, factors, age)))(ages)


def matrices(chain: Stored) -> Array:
    """Each age's transition matrix, `(ages, N, N)`. The last leads to the newborns."""
    size = chain.n_states // chain.shape[axis_of(chain._layout)]
    needed = chain.n_states * size * chain.dtype.itemsize
    if needed > limits.dense_bytes:
        raise ValueError(
            f"The matrices would take {format_bytes(needed)} for {size:,} states an age, past the limit of "
            f"{format_bytes(limits.dense_bytes)}. Pass matrices=False to by_age, or raise jd.limits.dense_bytes."
        )
    return _matrices(chain._layout, chain.factors)


@program(static=2)
def cohorts(layout: Layout, column: int | None, states: Array, law: Array) -> ByAge:
    """A `ByAge` without the matrices. `column` is the column of the states that holds the age, which is left out."""
    if column is not None:
        states = jnp.concatenate([states[:, :column], states[:, column + 1 :]], axis=1)
        states = states[:, 0] if states.shape[1] == 1 else states
    mass = split(layout, law)
    values = split(layout, states)
    mean = average(layout, law, states)
    squared_deviations = joined(layout, (values - mean[:, None]) ** 2)
    variance = average(layout, law, squared_deviations)
    return ByAge(values, None, mass / mass.sum(1, keepdims=True), mean, variance)
