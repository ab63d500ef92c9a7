"""The steps of the savings problem. Arrays have a row for each state and a column for each level of assets.

Money is in units of mean income, so that no result depends on the user's.
"""

from functools import partial
from typing import Any, NamedTuple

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
        # Marginal utility spans many powers of ten, so at each level it is measured from a unit that centres them.
        gamma, bound = lax.stop_gradient(jnp.maximum(self.gamma, 2)), by_precision(consumption, 600, 70)
        most = jnp.maximum(
            lax.stop_gradient(consumption).max(0, keepdims=True), by_precision(gamma, 1e-100, 1e-15)
        )
        unit = most * jnp.exp(-jnp.minimum(bound / gamma, 4))
        marginal = expect(
            _power(jnp.maximum(consumption * (1 / unit), jnp.exp(-bound / gamma)), self.gamma, quick)
        )
        return unit * _power(self.beta * (1 + self.r) * marginal, 1 / self.gamma, quick)

    def choices(
        self, expect: Operator, cash: Array, consumption: Array, guess: Any = None
    ) -> tuple[Array, Array]:
        """Where savings lie on the grid, by Carroll's endogenous points. With a `guess`, it is not differentiable."""
        return locate(self.by_euler(expect, consumption, guess is not None) + self.assets[None], cash, guess)

    def earlier(self, expect: Operator, cash: Array, consumption: Array, guess: Any = None) -> Array:
        """Consumption one period before."""
        index, along = self.choices(expect, cash, consumption, guess)
        low = read(self.assets, index)
        savings = jnp.maximum(low + along * (read(self.assets, index + 1) - low), self.assets[0])
        return jnp.where(cash < savings, 0, cash - savings)

    def above(self, limit: Array) -> "Household":
        """The household with its grid squeezed so as to start at `limit`."""
        bottom, top = self.assets[0], self.assets[-1]
        return self._replace(assets=self.assets + (limit - bottom) * (top - self.assets) / (top - bottom))


def _products(layout: Layout, block: int, factors: tuple[Array, ...]) -> tuple[Operator, Operator]:
    return partial(products.expect, layout, block, factors), partial(
        products.push_columns, layout, block, factors
    )


def steady_state(home: Household, block: int, chain: Chain, law: Array, income: Array) -> tuple[Array, Array]:
    """Consumption and the joint law, for an infinite horizon."""
    # Counting assets from the limit keeps consumption exact where it is zero, at the natural one.
    spare = income + home.r * home.assets[0]
    home = home._replace(assets=home.assets - home.assets[0])
    income = spare - lax.stop_gradient(jnp.minimum(spare, 0))
    (expect, push), cash = _products(chain._layout, block, chain.factors), home.cash(income)
    enough, gross = by_precision(cash, 5e-8, 1e-4), 1 + home.r
    # The start has the slope of the rich, who behave as if there were no risk.
    slope = jnp.maximum(1 - (home.beta * gross) ** (1 / home.gamma) / gross, 1e-3)
    start = jnp.minimum(cash, slope * cash + (income + dot(law, income))[:, None] / 2)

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


def least_savings(r: Array, lowest: Array, limits: Array) -> Array:
    """For each age but the last, the most debt that is within `limits` and that the `lowest` incomes can repay."""

    def earlier(later: Array, age: tuple[Array, Array]) -> tuple[Array, Array]:
        repaid = (later - age[0]) / (1 + r)
        return (jnp.where(repaid > age[1], repaid, age[1]),) * 2

    return loops.scan(earlier, 0 * lowest[0], (lowest[1:], limits), reverse=True)[1]


def life_cycle(
    home: Household, block: int, chain: Chain, law: Array, income: Array, least: Array
) -> tuple[Array, Array]:
    """Consumption and the joint law, for those who are born with nothing and leave nothing.

    `home.beta` and the `least` savings have an entry for each age but the last. Each age chooses its savings on a grid
    that starts exactly at its limit, and its policy is then read off at the assets of the common grid.
    """
    layout = chain._layout
    incomes, cash = ages.split(layout, income), ages.split(layout, home.cash(income))
    every = jnp.arange(len(cash) - 1, dtype=jnp.int32)

    def products_at(age: Array) -> tuple[Operator, Operator]:
        return _products(ages.within(layout), block, ages.move(layout, chain.factors, age))

    def younger(ahead: Array, age: Array) -> tuple[Array, Array]:
        saver = home.above(least[age])._replace(beta=home.beta[age])
        on_both = jnp.concatenate([home.above(least[age - 1]).cash(incomes[age]), cash[age]], 1)
        on_own, on_common = jnp.split(saver.earlier(products_at(age)[0], on_both, ahead), 2, 1)
        return on_own, on_common

    last = jnp.maximum(home.above(least[-1]).cash(incomes[-1]), 0)
    consumption = jnp.concatenate(
        [loops.scan(younger, last, every, reverse=True)[1], jnp.maximum(cash[-1:], 0)]
    )

    def older(mass: Array, age: Array) -> tuple[Array, Array]:
        savings = jnp.maximum(cash[age] - consumption[age], least[age])
        return (products_at(age)[1](lottery(home.assets, savings)(mass)),) * 2

    nothing = jnp.zeros_like(cash[0])
    born = lottery(home.assets, nothing)(nothing.at[:, 0].set(ages.split(layout, law)[0]))
    mass = jnp.concatenate([born[None], loops.scan(older, born, every)[1]])
    return ages.joined(layout, consumption), ages.joined(layout, mass)
