"""The income fluctuation problem, and Aiyagari's equilibrium."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.checks import Rule, all_hold, as_array, as_scalars, enforce, finite, is_traced, positive
from jaxdisc.base.errors import ConvergenceWarning, warn
from jaxdisc.base.limits import block_elements
from jaxdisc.base.linalg import by_precision, dot
from jaxdisc.base.programs import heavy, program
from jaxdisc.base.tree import Parameters
from jaxdisc.chain import ages
from jaxdisc.chain.chain import Chain, require_one_chain
from jaxdisc.models.household import Household, life_cycle, steady_state
from jaxdisc.models.lottery import locate

# The default grid, in units of mean income.
_POINTS, _TOP = 300, 500
_DOING = "solving the savings problem"


class SavingsSolution(NamedTuple):
    """Policies and their stationary law, on `J` states and `M` levels of assets.

    Attributes:
        assets: `(M,)`, the grid of assets at the start of a period.
        savings: `(J, M)`, the assets carried into the next.
        consumption: `(J, M)`.
        distribution: `(J, M)`, the joint law of the state and assets. In a life cycle, cohorts are equally large.
        income: `(J,)`, the wage included.
        aggregate_assets: The mean of `savings`; `aggregate_consumption` and `aggregate_income` likewise.
        model: The model, whose `r` and `wage` are the prices.
        chain: The chain.
    """

    assets: Array
    savings: Array
    consumption: Array
    distribution: Array
    income: Array
    aggregate_assets: Array
    aggregate_consumption: Array
    aggregate_income: Array
    model: Any = None
    chain: Any = None

    def by_age(self, values: Any) -> Array:
        """The mean at each age of values `(J, M)`, such as `savings`."""
        totals = ages.split(
            self.chain._layout, self.distribution * as_array("values", values, self.assets.dtype)
        )
        return totals.sum((1, 2)) * len(totals)

    def euler_errors(self) -> Array:
        """`(J, M - 1)`: the policy's consumption over the Euler equation's, less one, between the grid's points.

        Entry `m` is for the assets from which savings are halfway between points `m` and `m + 1`. It is zero where
        the grid holds no such assets, and at the last age.
        """
        return _euler_errors(self)


@program(_DOING, work=heavy)
def _euler_errors(found: SavingsSolution) -> Array:
    home, layout, policy = found.model._household(found.assets), found.chain._layout, found.consumption
    right = home.by_euler(found.chain.expect, (policy[:, 1:] + policy[:, :-1]) / 2)
    index, along = locate(home.cash(found.income), right + (found.assets[1:] + found.assets[:-1])[None] / 2)
    low, high = (jnp.take_along_axis(policy, index + k, 1) for k in (0, 1))
    errors = jnp.where((along < 0) | (along > 1), 0, (low + along * (high - low)) / right - 1)
    return errors if layout.age is None else ages.joined(layout, ages.split(layout, errors).at[-1].set(0))


def _income(chain: Chain, given: Array | None) -> Array:
    if given is not None:
        return given
    columns = chain.states.reshape(chain.n_states, -1)
    return jnp.stack([x for k, x in enumerate(columns.T) if k != chain._age]).prod(0)


def _rules(model: "Savings", chain: Chain, limit: Array, income: Array) -> list[Rule]:
    lowest, patience = income.min(), model.beta * (1 + model.r)
    logs = "is negative: if the states are logs, pass jd.to_levels(chain), or give income="
    debt = "is more debt than the lowest income can carry: raise the first of the assets"
    endless = "is not below one, so wealth grows without bound: lower beta or r"
    rules = [
        finite("income", income),
        Rule(lowest >= 0, "The lowest income", lowest, logs),
        Rule(lowest + model.r * limit >= 0, "assets[0]", limit, debt),
    ]
    if chain._layout.age is None:
        return [*rules, Rule(patience < 1, "beta * (1 + r)", patience, endless)]
    unfit = (
        "does not fit a life that starts and ends with nothing: pass 0, or a debt that the last income repays"
    )
    last = ages.split(chain._layout, income)[-1].min() + (1 + model.r) * limit
    return [*rules, Rule((last >= 0) & (limit <= 0), "assets[0]", limit, unfit)]


@program(_DOING, static=1, thorough=True)
def _solve(block: int, model: "Savings", chain: Chain, law: Array, given: Array | None) -> tuple[Any, ...]:
    """The solution's arrays, and the savings that pass the top of the grid, over mean income."""
    income = model.wage * _income(chain, given)
    assets = model.assets
    if assets is None:
        steps = jnp.linspace(0, jnp.log1p(jnp.log1p(_TOP)), _POINTS, dtype=income.dtype)
        assets = dot(law, income) * jnp.expm1(jnp.expm1(steps))
    home, holds = model._household(assets), all_hold(_rules(model, chain, assets[0], income)) & model.valid()
    solver = steady_state if chain._layout.age is None else life_cycle
    consumption, mass = solver(home, block, chain, law, jnp.where(holds, income, jnp.nan))
    savings = jnp.maximum(home.cash(income) - consumption, assets[0])
    totals = (mass * savings).sum(), (mass * consumption).sum(), dot(law, income)
    beyond = (mass * jnp.maximum(savings - assets[-1], 0)).sum() / totals[2]
    return SavingsSolution(assets, savings, consumption, mass, income, *totals), beyond


def _root(gap: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The root of a function that rises from -1 to 1, by the Illinois method. Where it fails, it counts as 1."""
    one = jnp.ones_like(low)
    tolerance = by_precision(low, 1e-8, 1e-3)

    def step(state: tuple) -> tuple:
        far, at_far, near, at_near, count = state
        new = near - at_near * (near - far) / (at_near - at_far)
        at_new = jnp.nan_to_num(gap(new), nan=1)
        crossed = at_new * at_near < 0
        return jnp.where(crossed, near, far), jnp.where(crossed, at_near, at_far / 2), new, at_new, count + 1

    first = (low, -one, high, one, jnp.int32(0))
    _, _, root, left, _ = loops.while_loop(lambda x: (abs(x[3]) > tolerance) & (x[4] < 50), step, first)
    return jnp.where(abs(left) <= tolerance, root, jnp.nan)


@program(_DOING, static=1, thorough=True)
def _prices(
    block: int, model: "Savings", chain: Chain, law: Array, given: Any, alpha: Any, delta: Any
) -> "Savings":
    labor = dot(law, _income(chain, given))

    def firms(r: Array) -> tuple[Array, "Savings"]:
        ratio = (alpha / (r + delta)) ** (1 / (1 - alpha))
        return ratio * labor, model._replace(r=r, wage=(1 - alpha) * ratio**alpha)

    def gap(r: Array) -> Array:
        capital, priced = firms(r)
        wealth = _solve(block, priced, chain, law, given)[0].aggregate_assets
        return (wealth - capital) / (abs(wealth) + capital)

    highest = 1 / model.beta - float(chain._layout.age is None)
    low, high = (lax.stop_gradient(jnp.asarray(x, law.dtype)) for x in (-delta, highest))
    r = lax.custom_root(
        gap, low, lambda gap, _: _root(gap, low, high), lambda slope, y: y / slope(jnp.ones_like(y))
    )
    return firms(r)[1]


class Savings(Parameters):
    """A household that saves against income risk: `c + a' = (1 + r) a + wage * income`, with `a' >= assets[0]`.

    It lives for ever, or through the ages of a life-cycle chain, starting and ending with nothing. Utility has
    constant relative risk aversion. Results are differentiable in the chain and in every parameter.

    Args:
        beta: The discount factor.
        gamma: The relative risk aversion.
        r: The interest rate.
        wage: What a unit of income pays.
        assets: The rising grid of assets. The default is 300 points, dense near zero, up to 500 times mean income.

    Example:
        >>> income = jd.to_levels(jd.rouwenhorst(jd.AR1(rho=0.9, sigma=0.2), 7))
        >>> found = jd.models.Savings(beta=0.96, gamma=2, r=0.02).solve(income)
        >>> print(f"{found.aggregate_consumption - 0.02 * found.aggregate_assets:.6f}")
        1.000000
    """

    data = ("beta", "gamma", "r", "wage", "assets")

    def __init__(
        self, *, beta: Any, gamma: Any = 1.0, r: Any = 0.0, wage: Any = 1.0, assets: Any = None
    ) -> None:
        self.beta, self.gamma, self.r, self.wage = as_scalars(beta=beta, gamma=gamma, r=r, wage=wage)
        self.assets = None if assets is None else as_array("assets", assets)
        if self.assets is not None and (self.assets.ndim != 1 or len(self.assets) < 3):
            raise ValueError(f"assets has shape {self.assets.shape}: pass a grid of at least three levels.")
        self.check()

    def rules(self) -> Iterable[Rule]:
        yield from (positive("beta", self.beta), positive("gamma", self.gamma), positive("wage", self.wage))
        yield positive("1 + r", 1 + self.r)
        if self.assets is not None:
            yield Rule(_rises(self.assets), "assets", self.assets, "must be finite and rise: sort the levels")

    def _household(self, assets: Array) -> Household:
        return Household._make(jnp.asarray(x, assets.dtype) for x in (self.beta, self.gamma, self.r, assets))

    def _posed(self, chain: Chain, income: Any) -> tuple["Savings", Chain, Array, Array | None]:
        require_one_chain(chain, "Savings")
        if income is not None and (income := as_array("income", income, chain.dtype)).shape != (
            chain.n_states,
        ):
            raise ValueError(
                f"income has shape {income.shape}: pass one for each of the {chain.n_states} states."
            )
        return self.astype(chain.dtype), chain, chain.stationary(), income

    def solve(self, chain: Chain, income: Any = None) -> SavingsSolution:
        """The policies, by endogenous grid points, and their stationary law.

        Args:
            chain: Any chain.
            income: `(J,)`, in levels. The default is the product of the state variables, apart from an age.
        """
        posed = self._posed(chain, income)
        arrays, beyond = _solve(block_elements(), *posed)
        found = arrays._replace(model=posed[0], chain=chain)
        if not is_traced(beyond) and not (lost := float(beyond)) < by_precision(beyond, 1e-7, 1e-4):
            enforce(_rules(found.model, chain, found.assets[0], found.income))
            cause = (
                f"Savings of {lost:.1e} times mean income pass the top of the grid, and are cut off: extend assets."
                if lost > 0
                else "The savings problem has not converged, so it is NaN: lower beta * (1 + r), or use float64."
            )
            warn(cause, ConvergenceWarning)
        return found

    def equilibrium(
        self, chain: Chain, income: Any = None, *, alpha: Any = 0.36, delta: Any = 0.08
    ) -> SavingsSolution:
        """The solution at Aiyagari's prices, which are its `model.r` and `model.wage`.

        Output is `K ** alpha * L ** (1 - alpha)`, where `K` is aggregate assets and depreciates at the rate `delta`,
        and `L` is the mean of `income`. This model's own `r` and `wage` are not used.
        """
        alpha, delta = as_scalars(alpha=alpha, delta=delta)
        posed = self._posed(chain, income)
        rules = [
            Rule((alpha > 0) & (alpha < 1), "alpha", alpha, "is not a share: pass a value between 0 and 1"),
            Rule((delta >= 0) & (delta <= 1), "delta", delta, "is not a rate: pass a value from 0 to 1"),
        ]
        enforce(rules)
        priced = _prices(block_elements(), *posed, *(jnp.asarray(x, chain.dtype) for x in (alpha, delta)))
        if not is_traced(priced) and jnp.isnan(priced.r):
            # An income that cannot be used has an error of its own.
            self._replace(r=-delta / 2).solve(chain, income)
            raise ValueError(
                "No interest rate clears the market. Extend assets if the grid is short; with hardly any risk, "
                "the rate is too near 1 / beta - 1 for wealth to settle."
            )
        return priced._replace(r=jnp.where(all_hold(rules), priced.r, jnp.nan)).solve(chain, income)


@jax.jit
def _rises(assets: Array) -> Array:
    return (jnp.diff(assets) > 0).all() & jnp.isfinite(assets).all()
