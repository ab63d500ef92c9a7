"""A built chain, and a cheap estimate of how much its short rows matter."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.chain.chain import Chain
from jaxdisc.processes.markov import MarkovProcess

_PUSHES = 200


class Built(NamedTuple):
    """A chain as it comes from the solver.

    Attributes:
        min_moments_matched: The fewest moments that any row matches, or -1 if a row is NaN.
        measure: Gives its `Shortfall` as a vector, unless the grid was chosen under tracing.
    """

    chain: Chain
    min_moments_matched: Array
    measure: Callable[[], Array] | None


class Shortfall(NamedTuple):
    """The mass on short rows and the weighted errors of the conditional moments, under roughly the stationary law."""

    mass: float
    mean_error: float
    variance_error: float


def fewest(matched: Array, errors: Sequence[Array]) -> Array:
    """`Built.min_moments_matched`, given some error of each row."""
    return jnp.where(jnp.isnan(sum(x.sum() for x in errors)), -1, matched.min())


def measure(chain: Chain, log_weights: Array | None, errors: Sequence[tuple[Array, Array]]) -> Array:
    """A `Shortfall` as a vector.

    Args:
        chain: The chain.
        log_weights: Roughly the stationary log probabilities, over the states and the padding. If
            they are not known, a uniform law is pushed forward instead.
        errors: For each free axis, the absolute errors of the mean and of the variance. They broadcast to the
            layout's rows.
    """
    chain, log_weights, errors = lax.stop_gradient((chain, log_weights, errors))
    layout = chain._layout
    short = (chain._matched < chain.moments).reshape(layout.rows)
    if log_weights is None:
        uniform = jnp.ones(layout.n_states, chain.dtype)
        settled = loops.fori_loop(0, _PUSHES, lambda _, mass: chain.push(mass), uniform)
        log_weights = jnp.log(layout.pad(settled))
    real = (jnp.arange(log_weights.size) < layout.n_states).reshape(layout.rows)
    weights = jnp.where(real, jnp.exp(log_weights - log_weights.max()).reshape(layout.rows), 0)
    weights = weights / weights.sum()
    weights = jnp.where(short, weights, 0)
    return jnp.stack([weights.sum(), *(sum((weights * pair[i]).sum() for pair in errors) for i in (0, 1))])


def require_numbers(built: Built, process: MarkovProcess) -> int:
    """The fewest moments that a row of a concrete chain matches. It raises if the chain is NaN."""
    if (least := built.min_moments_matched.item()) < 0:
        process.check()
        raise ValueError(process.explain_nan(built.chain.states, built.chain.moments))
    return least
