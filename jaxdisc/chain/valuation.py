"""Present values on a chain, from products alone.

They solve the linear system

    v = payoff + before * (P @ (after * v)),

where `before` is the part of the discount factor that today's state sets, and `after` the part that tomorrow's sets.
`_solution` solves it. `price` wraps it for the asset-pricing models, and `present_value` for `Chain.present_value`.

With a constant discount, the functions of axes that move by themselves are carried into one another. Those axes hold
the slowest modes. So the system is first solved up to such a function, which is quick, and then for that function on
the much smaller chain of those axes.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base import krylov
from jaxdisc.base.checks import is_traced
from jaxdisc.base.limits import block_elements
from jaxdisc.base.linalg import by_precision, epsilon, solve
from jaxdisc.base.programs import program
from jaxdisc.chain import products, structure
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.structure import Factors

# The most states for which a dense solve is quicker than products.
_DENSE_STATES = 600
_MAX_PRODUCTS = 5000


def _solution(
    layout: Layout, block: int, factors: Factors, payoff: Array, before: Array, after: Array
) -> Array:
    """The present value. `before` and `after` are vectors over the states, or both numbers."""
    size = layout.n_states
    if size <= _DENSE_STATES:
        discounted = before.reshape(-1, 1) * products.dense(layout, factors) * after.reshape(1, -1)
        return solve(jnp.eye(size, dtype=payoff.dtype) - discounted, payoff)

    def ahead(v: Array) -> Array:
        return before * products.expect(layout, block, factors, after * v)

    tolerance = by_precision(payoff, 1e-14, 2e-7)
    discount_varies = before.ndim > 0
    leading = () if discount_varies else structure.leading(layout, factors)
    if not leading:
        return krylov.solve(lambda v: v - ahead(v), payoff, tolerance, _MAX_PRODUCTS)
    others = tuple(k for k in range(len(layout.shape)) if k not in leading)

    def averaged(v: Array) -> Array:
        return v.reshape(layout.shape).mean(others, keepdims=True)

    def centered(v: Array) -> Array:
        return (v.reshape(layout.shape) - averaged(v)).ravel()

    # `within` is the value less its average over the other axes, and `between` is that average.
    within = krylov.solve(lambda v: v - centered(ahead(v)), centered(payoff), tolerance, _MAX_PRODUCTS)
    own_layout, own_factors = structure.restrict(layout, factors, leading)
    own_payoff = averaged(payoff + ahead(within)).ravel()
    between = _solution(own_layout, block, own_factors, own_payoff, before, after)
    return (within.reshape(layout.shape) + structure.spread(layout, leading, between)).ravel()


_solve = program("finding a present value", static=2)(_solution)


def finite_price(price: Array, finite: Array, remedy: str) -> Array:
    """The price if it is `finite`. Otherwise an error, or NaN under tracing."""
    if not is_traced(finite) and not finite:
        raise ValueError(
            f"The price is infinite: expected discounted dividends do not shrink over time. {remedy}."
        )
    return price * jnp.where(finite, 1, jnp.nan).astype(price.dtype)


def price(chain: Any, payoff: Array, before: Array, after: Array, remedy: str) -> Array:
    """The present value for positive vectors over the states. Its sum converges exactly when it is positive."""
    chain._require_single("A model")
    value = _solve(chain._layout, block_elements(), chain.factors, payoff, before, after)
    if not is_traced(value) and jnp.isnan(value).any():
        raise ValueError(f"The price is infinite or too large to compute, or the chain holds NaN. {remedy}.")
    converges = (value > 0).all() & jnp.isfinite(value).all()
    return finite_price(value, converges, remedy)


@program("finding a present value", static=2)
def _with_verdict(
    layout: Layout, block: int, factors: Factors, payoff: Array, discount: Array
) -> tuple[Array, Array]:
    """The value of each column of the payoff, and whether the discount makes every such sum converge."""
    one = jnp.ones((), payoff.dtype)
    sizes = jax.lax.stop_gradient(jnp.abs(discount))
    converges = sizes.max() < 1
    if discount.ndim:
        # An annuity converges exactly when its value is positive. Where no discount reaches one, nothing is solved.
        unit = jnp.where(converges, 0, jnp.ones_like(sizes))
        annuity = _solution(layout, block, jax.lax.stop_gradient(factors), unit, sizes, one)
        # A value near `1 / epsilon` means that the system is singular but for rounding, so its sign proves nothing.
        converges |= (annuity.min() > 0) & (annuity.max() < 0.01 / epsilon(annuity))
    safe = jnp.where(converges, discount, 0)
    columns = payoff.reshape(len(payoff), -1)

    def value_of(column: Array) -> Array:
        return _solution(layout, block, factors, column, safe, one)

    values = jax.vmap(value_of, in_axes=1, out_axes=1)(columns)
    return values.reshape(payoff.shape) * jnp.where(converges, one, jnp.nan), converges


def present_value(layout: Layout, factors: Factors, payoff: Array, discount: Array) -> Array:
    """`v = payoff + discount * (P @ v)`. A sum that diverges is an error, or NaN under tracing."""
    value, converges = _with_verdict(layout, block_elements(), factors, payoff, discount)
    if is_traced(converges, value):
        return value
    if not converges:
        raise ValueError(
            f"The present value diverges: with a discount of up to {float(jnp.abs(discount).max()):.6g}, distant "
            "payoffs do not shrink on average. Lower the discount, which is a factor such as 0.96 and not a rate."
        )
    if jnp.isnan(value).any():
        raise ValueError(
            f"The present value was not found within {_MAX_PRODUCTS:,} products, or the chain holds NaN: lower the "
            "discount, or use float64."
        )
    return value
