"""Population moments of a chain's states, with no simulation.

With the stationary law `pi`, and the states' deviations from their mean in the rows of `X`,

    Cov(x[t + lag], x[t]) = (P**lag @ X).T @ diag(pi) @ X.

This takes `lag` products with `P`, which is never built.
"""

from jax import Array

from jaxdisc.base import loops, thresholds
from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import dot
from jaxdisc.base.programs import program
from jaxdisc.chain import products
from jaxdisc.chain.layout import Layout, small


@program(host=lambda law, _: len(law) <= thresholds.HOST)
def mean(law: Array, states: Array) -> Array:
    """`E[x]`, summed around a state so that a large common level costs no accuracy."""
    origin = xp.stop_gradient(states[len(states) // 2])
    return origin + dot(law, states - origin[None])


@program(static=3, host=small)
def autocov(
    layout: Layout, block: int, lag: int, factors: tuple[Array, ...], law: Array, states: Array
) -> Array:
    """`Cov(x[t + lag], x[t])`."""
    deviations = (states - mean(law, states)[None]).reshape(len(states), -1)
    ahead = deviations
    if lag:
        ahead = loops.fori_loop(0, lag, lambda _, v: products.expect(layout, block, factors, v), deviations)
    state_shape = states.shape[1:]
    return dot(ahead.T, law[:, None] * deviations).reshape(state_shape + state_shape)


def shape(law: Array, states: Array) -> tuple[Array, Array]:
    """The skewness and the kurtosis of each state variable."""
    deviations = states - mean(law, states)[None]
    z = deviations / xp.sqrt(dot(law, deviations**2))[None]
    return dot(law, z**3), dot(law, z**4)
