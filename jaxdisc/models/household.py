"""The steps of the savings problem. Arrays have a row for each state and a column for each level of assets."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.fixed_point import extrapolated, fixed_point
from jaxdisc.base.krylov import Operator
from jaxdisc.base.linalg import by_precision, dot, read
from jaxdisc.chain import ages, products
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import Layout
from jaxdisc.models.lottery import locate, lottery


def _power(x: Array, exponent: Array, quick: bool) -> Array:
    """`x ** -exponent`. The quick way multiplies for the usual exponents, and has no derivative in them."""
    if not quick:
        return jnp.exp(-exponent * jnp.log(x))
    ways: list[Any] = [
        lambda: _power(x, exponent, False),
        lambda: lax.rsqrt(x),
        *(partial(pow, x, -k) for k in range(1, 6)),
    ]
    return lax.switch(jnp.select([exponent == k for k in (0.5, *range(1, 6))], list(range(1, 7))), ways)


class Household(NamedTuple):
    """Preferences, the interest rate, and the grid of assets."""

    beta: Array
    gamma: Array
    r: Array
    assets: Array

    def cash(self, income: Array) -> Array:
        """What there is to spend or save."""
        return (1 + self.r) * self.assets[None] + income[:, None]

    def by_euler(self, expect: Operator, consumption: Array, quick: bool = False) -> Array:
        """Today's consumption that goes with each level of savings, given tomorrow's at that level."""
        least = jnp.exp(-by_precision(consumption, 300, 40) / jnp.maximum(self.gamma, 1))
        marginal = expect(_power(jnp.maximum(consumption, least), self.gamma, quick))
        return _power(self.beta * (1 + self.r) * marginal, 1 / self.gamma, quick)

    def choices(
        self, expect: Operator, cash: Array, consumption: Array, guess: Any = None
    ) -> tuple[Array, Array]:
        """Where savings lie on the grid, by Carroll's endogenous points. With a `guess`, it is not differentiable."""
        return locate(self.by_euler(expect, consumption, guess is not None) + self.assets[None], cash, guess)

    def earlier(self, expect: Operator, cash: Array, consumption: Array, guess: Any = None) -> Array:
        """Consumption one period before."""
        index, along = self.choices(expect, cash, consumption, guess)
        low = read(self.assets, index)
        return cash - jnp.maximum(low + along * (read(self.assets, index + 1) - low), self.assets[0])


def _products(layout: Layout, block: int, factors: tuple[Array, ...]) -> tuple[Operator, Operator]:
    push = jax.vmap(lambda mass: products.push(layout, block, factors, mass), 1, 1)
    return lambda values: products.expect(layout, block, factors, values), push


def steady_state(home: Household, block: int, chain: Chain, law: Array, income: Array) -> tuple[Array, Array]:
    """Consumption and the joint law, for an infinite horizon."""
    (expect, push), cash = _products(chain._layout, block, chain.factors), home.cash(income)
    enough, gross = by_precision(cash, 5e-8, 1e-4), 1 + home.r
    # The start has the slope of the rich, who behave as if there were no risk.
    slope = jnp.maximum(1 - (home.beta * gross) ** (1 / home.gamma) / gross, 1e-3)
    start = jnp.minimum(
        cash - home.assets[0], slope * (cash - home.assets[0]) + (income + dot(law, income))[:, None] / 2
    )

    def faster(consumption: Array) -> Array:
        guess = home.choices(expect, cash, consumption)[0]
        return extrapolated(lambda c: home.earlier(expect, cash, c, guess))(consumption)

    consumption = fixed_point(lambda c: home.earlier(expect, cash, c), start, faster, enough)
    move, poorest = lottery(home.assets, cash - consumption), jnp.zeros_like(cash).at[:, 0].set(1)

    def later(mass: Array) -> Array:
        # Holding each state's total to its known law makes the fixed point unique, even with permanent types.
        moved = push(move(mass))
        return moved + poorest * (law - moved.sum(1))[:, None]

    steps = extrapolated(lambda mass: push(move(mass)))
    mass = fixed_point(later, poorest * law[:, None], lambda x: later(steps(x)), enough)
    return consumption, mass - lax.stop_gradient(jnp.minimum(mass, 0))


def life_cycle(home: Household, block: int, chain: Chain, law: Array, income: Array) -> tuple[Array, Array]:
    """Consumption and the joint law, for those who are born with nothing and leave nothing."""
    layout = chain._layout
    cash = ages.split(layout, home.cash(income))
    every = jnp.arange(len(cash) - 1, dtype=jnp.int32)

    def products_at(age: Array) -> tuple[Operator, Operator]:
        return _products(ages.within(layout), block, ages.move(layout, chain.factors, age))

    def younger(consumption: Array, age: Array) -> tuple[Array, Array]:
        return (home.earlier(products_at(age)[0], cash[age], consumption),) * 2

    consumption = jnp.concatenate([loops.scan(younger, cash[-1], every, reverse=True)[1], cash[-1:]])

    def older(mass: Array, age: Array) -> tuple[Array, Array]:
        return (products_at(age)[1](lottery(home.assets, cash[age] - consumption[age])(mass)),) * 2

    nothing = jnp.zeros_like(cash[0])
    born = lottery(home.assets, nothing)(nothing.at[:, 0].set(ages.split(layout, law)[0]))
    mass = jnp.concatenate([born[None], loops.scan(older, born, every)[1]])
    return ages.joined(layout, consumption), ages.joined(layout, mass)
