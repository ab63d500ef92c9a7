"""Present values on a chain, with each state's value to its own relative accuracy.

They solve the linear system

    v = payoff + before * (P @ (after * v)),

where `before` is the part of the discount factor that today's state sets, and `after` the part that tomorrow's sets.
`_solution` solves it. `price` wraps it for the asset-pricing models, and `present_value` for `Chain.present_value`.

A small chain is solved by the elimination in `gth.py`, and a large one from products alone. With a constant discount,
the functions of axes that move by themselves are carried into one another. Those axes hold the slowest modes. So a
first guess solves the system up to such a function, which is quick, and then for that function on the much smaller
chain of those axes.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import krylov, loops
from jaxdisc.base.checks import is_traced
from jaxdisc.base.limits import block_elements
from jaxdisc.base.linalg import by_precision, dot, solve
from jaxdisc.base.programs import program
from jaxdisc.chain import gth, products, structure
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.structure import Factors

# The most states for which a dense solve is quicker than products.
_DENSE_STATES = 600
_MAX_PRODUCTS = 5000


def _first_guess(
    layout: Layout, block: int, factors: Factors, discount: Array, transposed: bool, payoff: Array
) -> Array:
    """The solution of the system or its transpose, at a constant discount below one. Only its norm is accurate."""
    if layout.n_states <= _DENSE_STATES:
        system = jnp.eye(len(payoff), dtype=payoff.dtype) - discount * products.dense(layout, factors)
        return solve(system.T if transposed else system, payoff)

    def moved(v: Array) -> Array:
        product = products.push if transposed else products.expect
        return discount * product(layout, block, factors, v)[: len(v)]

    leading = structure.leading(layout, factors)
    if not leading:
        return krylov.roughly(lambda v: v - moved(v), payoff, _MAX_PRODUCTS)
    others = tuple(k for k in range(len(layout.shape)) if k not in leading)

    def averaged(v: Array) -> Array:
        return v.reshape(layout.shape).mean(others, keepdims=True)

    def centered(v: Array) -> Array:
        return (v.reshape(layout.shape) - averaged(v)).ravel()

    def within(rhs: Array) -> Array:
        """The solution less its average over the other axes."""
        return krylov.roughly(lambda v: v - centered(moved(v)), centered(rhs), _MAX_PRODUCTS)

    def between(rhs: Array) -> Array:
        """That average, at every state."""
        own_layout, own_factors = structure.restrict(layout, factors, leading)
        average = _first_guess(own_layout, block, own_factors, discount, transposed, averaged(rhs).ravel())
        return jnp.broadcast_to(structure.spread(layout, leading, average), layout.shape).ravel()

    first, second = (between, within) if transposed else (within, between)
    part = first(payoff)
    return part + second(payoff + moved(part))


def _solution(
    layout: Layout, block: int, factors: Factors, payoff: Array, before: Array, after: Array
) -> Array:
    """The present value. `before` and `after` are vectors over the states, or else `after` is the number one."""
    if layout.n_states <= _DENSE_STATES:
        matrix = products.dense(layout, factors)
        # A row is taken to sum to one exactly, so that no rounding passes for a chance of leaving.
        kept = before * (dot(matrix, after) if after.ndim else jnp.ones_like(payoff))
        return gth.expected_sum(before.reshape(-1, 1) * matrix * after.reshape(1, -1), 1 - kept, payoff)

    def operator(v: Array) -> Array:
        return v - before * products.expect(layout, block, factors, after * v)

    guess = None
    if not before.ndim and structure.leading(layout, factors):
        # Without discounting, the smaller systems may be singular, and the guess is of no use.
        discount = jnp.where(jnp.abs(before) < 1, before, 0)
        guess = partial(_first_guess, layout, block, *lax.stop_gradient((factors, discount)))
    return krylov.solve_by_entry(operator, payoff, _MAX_PRODUCTS, guess)


_solve = program(static=2)(_solution)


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


def _converges(layout: Layout, block: int, arguments: tuple[Factors, Array, Array]) -> Array:
    """Whether the sum of the payoffs' sizes converges, for discounts whose size reaches one.

    It does exactly when its value is nowhere negative. States that pay nothing for ever are left out, unless a discount
    is above one: then a derivative in their payoffs would be finite, and wrong.
    """
    factors, pays, sizes = arguments
    unit = (pays | (sizes.max() > 1)).astype(sizes.dtype)
    annuity = _solution(layout, block, factors, unit, sizes, jnp.ones((), sizes.dtype))
    # Past this many periods, rounding in `1 - discount * P` decides the value. Elimination never forms that.
    is_exact = (layout.n_states <= _DENSE_STATES) & (sizes.max() <= 1)
    longest = jnp.where(is_exact, jnp.inf, by_precision(sizes, 1e11, 8e4))
    return (annuity.min() >= 0) & (annuity.max() < longest)


@program(static=3)
def _with_verdict(
    layout: Layout, block: int, may_diverge: bool, factors: Factors, payoff: Array, discount: Array
) -> tuple[Array, Array]:
    """The value of each column of the payoff, and whether every such sum converges."""
    one = jnp.ones((), payoff.dtype)
    columns = payoff.reshape(len(payoff), -1)
    converges = jnp.asarray(True)
    if may_diverge:
        sizes = jnp.broadcast_to(jnp.abs(discount), (len(payoff),))
        arguments = lax.stop_gradient((factors, (columns != 0).any(1), sizes))
        converges = loops.when(sizes.max() >= 1, partial(_converges, layout, block), arguments, converges)
    safe = jnp.where(converges, discount, 0)

    def value_of(column: Array) -> Array:
        return _solution(layout, block, factors, column, safe, one)

    values = jax.vmap(value_of, in_axes=1, out_axes=1)(columns)
    return values.reshape(payoff.shape) * jnp.where(converges, one, jnp.nan), converges


def present_value(layout: Layout, factors: Factors, payoff: Array, discount: Array) -> Array:
    """`v = payoff + discount * (P @ v)`. A sum that diverges is an error, or NaN under tracing."""
    may_diverge = is_traced(discount) or bool(abs(jax.device_get(discount)).max() >= 1)
    value, converges = _with_verdict(layout, block_elements(), may_diverge, factors, payoff, discount)
    if is_traced(converges, value):
        return value
    if not converges:
        raise ValueError(
            f"The present value diverges, or takes too long to compute: with a discount of up to "
            f"{float(jnp.abs(discount).max()):.6g}, distant payoffs do not shrink on average. Lower the discount, "
            "which is a factor such as 0.96 and not a rate, or make it zero in the states where the sum should end."
        )
    if jnp.isnan(value).any():
        raise ValueError(
            f"The present value was not found within {_MAX_PRODUCTS:,} products, or the chain holds NaN: lower the "
            "discount, or use float64."
        )
    return value
