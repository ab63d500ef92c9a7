"""The solver's residuals, averaged by roughly the stationary law.

They stand in for the measured error in the warning about a large chain, whose stationary law can cost a hundred times
as much as the chain itself. A grid that is too narrow piles mass on its ends, which these weights do not know.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.chain.chain import Chain

_PUSHES = 200


def averaged(chain: Chain, log_weights: Array | None, errors: Sequence[tuple[Array, Array]]) -> Array:
    """The mass on short rows, and the mean errors of the conditional mean and variance.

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
