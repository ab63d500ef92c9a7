"""Population moments from the stationary law and products."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.linalg import dot
from jaxdisc.base.programs import heavy, program
from jaxdisc.chain import products
from jaxdisc.chain.layout import Layout


@program("computing moments", work=lambda law, states: states.size)
def mean(law: Array, states: Array) -> Array:
    """`E[x]`, summed around a state so that a large common level costs no accuracy."""
    origin = lax.stop_gradient(states[len(states) // 2])
    return origin + dot(law, states - origin[None])


@program("computing moments", static=3, work=heavy)
def autocov(
    layout: Layout, block: int, lag: int, factors: tuple[Array, ...], law: Array, states: Array
) -> Array:
    """`Cov(x[t + lag], x[t])`."""
    deviations = (states - mean(law, states)[None]).reshape(len(states), -1)
    ahead = deviations
    if lag:
        ahead = loops.fori_loop(0, lag, lambda _, v: products.expect(layout, block, factors, v), deviations)
    return dot(ahead.T, law[:, None] * deviations).reshape(states.shape[1:] * 2)


def shape(law: Array, states: Array) -> tuple[Array, Array]:
    """The skewness and the kurtosis of each state variable."""
    deviations = states - mean(law, states)[None]
    z = deviations / jnp.sqrt(dot(law, deviations**2))[None]
    return dot(law, z**3), dot(law, z**4)
