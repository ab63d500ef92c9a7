"""Present values on a chain."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base import krylov
from jaxdisc.base.checks import is_traced
from jaxdisc.base.linalg import by_precision, solve
from jaxdisc.chain.chain import Chain

# The most states for which a dense solve is quicker than products.
_DENSE_STATES = 600
_MAX_PRODUCTS = 5000


@jax.jit
def _solve(chain: Chain, payoff: Array, before: Array, after: Array) -> Array:
    if chain.n_states <= _DENSE_STATES:
        matrix = jnp.eye(chain.n_states, dtype=payoff.dtype) - before[:, None] * chain.P * after[None]
        return solve(matrix, payoff)
    tolerance = by_precision(payoff, 1e-14, 2e-7)
    return krylov.solve(lambda v: v - before * chain.expect(after * v), payoff, tolerance, _MAX_PRODUCTS)


def finite_price(price: Array, finite: Array, remedy: str) -> Array:
    """The price if it is `finite`. Otherwise an error, or NaN under tracing."""
    if not is_traced(finite) and not finite:
        raise ValueError(
            f"The price is infinite: expected discounted dividends do not shrink over time. {remedy}."
        )
    return price * jnp.where(finite, 1, jnp.nan).astype(price.dtype)


def present_value(chain: Chain, payoff: Array, before: Array, after: Array, remedy: str) -> Array:
    """The solution of `v = payoff + before * E[after' v']`, for positive vectors over the states.

    The sum behind `v` converges exactly when that solution is positive.
    """
    chain._require_single("A model")
    value = _solve(chain, payoff, before, after)
    if not is_traced(value) and jnp.isnan(value).any():
        raise ValueError(f"The price is infinite or too large to compute, or the chain holds NaN. {remedy}.")
    return finite_price(value, (value > 0).all() & jnp.isfinite(value).all(), remedy)
