"""The income fluctuation problem, and the equilibrium of Aiyagari (1994).

A household splits its cash between consumption `c` and savings `a'`, which may not fall below a limit:

    c + a' = (1 + r) a + income
    c ** -gamma >= beta (1 + r) E[c' ** -gamma], with equality unless `a'` is at the limit

The policy comes from endogenous grid points (Carroll, 2006), and the law of wealth from lotteries between the grid's
nodes (Young, 2010). Arrays have a row for each state of the chain and a column for each level of assets. Inside the
solvers, money is in units of mean income, so that no result depends on the user's units.

The file runs from the inside out: the household's step, the solvers for an infinite horizon and for a life cycle, the
solution, the posing of the problem, the equilibrium, and last the public class `Savings`.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.checks import (
    Rule,
    all_hold,
    as_array,
    as_scalar,
    as_scalars,
    enforce,
    finite,
    float_dtype,
    is_sequence,
    is_traced,
    one_of,
    positive,
)
from jaxdisc.base.errors import ConvergenceWarning, warn
from jaxdisc.base.fixed_point import extrapolated, fixed_point
from jaxdisc.base.krylov import Operator
from jaxdisc.base.limits import block_elements
from jaxdisc.base.linalg import by_precision, dot, epsilon, read
from jaxdisc.base.programs import program
from jaxdisc.base.tree import Parameters
from jaxdisc.base.types import Numbers
from jaxdisc.chain import ages, products
from jaxdisc.chain.chain import Chain, require_one_chain
from jaxdisc.chain.layout import Layout
from jaxdisc.models.interpolation import locate, lottery

# The default grid has this many points, and reaches this many times mean income.
_POINTS = 300
_TOP = 500
_DOING = "solving the savings problem"


# --- One period of the household's problem ---


def _power(x: Array, exponent: Array, quick: bool) -> Array:
    """`x ** -exponent`. The quick way multiplies for the usual exponents, and has no derivative in them."""
    if not quick:
        return jnp.exp(-exponent * jnp.log(x))
    integers = range(1, 6)
    ways: list[Any] = [
        lambda: _power(x, exponent, False),
        lambda: lax.rsqrt(x),
        *(partial(pow, x, -k) for k in integers),
    ]
    matches = [exponent == k for k in (0.5, *integers)]
    # With no match, `select` gives zero, which is the general way.
    return lax.switch(jnp.select(matches, list(range(1, len(ways)))), ways)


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
        # Its log then stays below `bound`, and so it does not overflow.
        gamma = lax.stop_gradient(jnp.maximum(self.gamma, 2))
        bound = by_precision(consumption, 600, 70)
        most = lax.stop_gradient(consumption).max(0, keepdims=True)
        most = jnp.maximum(most, by_precision(gamma, 1e-100, 1e-15))
        unit = most * jnp.exp(-jnp.minimum(bound / gamma, 4))
        in_units = jnp.maximum(consumption * (1 / unit), jnp.exp(-bound / gamma))

        expected_marginal = expect(_power(in_units, self.gamma, quick))
        return unit * _power(self.beta * (1 + self.r) * expected_marginal, 1 / self.gamma, quick)

    def choices(
        self, expect: Operator, cash: Array, consumption: Array, guess: Array | None = None
    ) -> tuple[Array, Array]:
        """The interval of the grid in which savings lie, and how far along it, by Carroll's endogenous points.

        A `guess` at the intervals makes it quicker, but not differentiable.
        """
        quick = guess is not None
        endogenous_cash = self.by_euler(expect, consumption, quick) + self.assets[None]
        return locate(endogenous_cash, cash, guess)

    def earlier(self, expect: Operator, cash: Array, consumption: Array, guess: Array | None = None) -> Array:
        """Consumption one period before, at these levels of cash."""
        index, along = self.choices(expect, cash, consumption, guess)
        low = read(self.assets, index)
        high = read(self.assets, index + 1)
        savings = jnp.maximum(low + along * (high - low), self.assets[0])
        return jnp.where(cash < savings, 0, cash - savings)

    def above(self, limit: Array) -> "Household":
        """The household with its grid squeezed so as to start at `limit`."""
        bottom, top = self.assets[0], self.assets[-1]
        return self._replace(assets=self.assets + (limit - bottom) * (top - self.assets) / (top - bottom))


# --- The infinite horizon and the life cycle ---


def _products(layout: Layout, block: int, factors: tuple[Array, ...]) -> tuple[Operator, Operator]:
    """The chain's two products: the expectation of next period's values, and the step forward of a mass."""
    expect = partial(products.expect, layout, block, factors)
    push = partial(products.push_columns, layout, block, factors)
    return expect, push


def steady_state(home: Household, block: int, chain: Chain, law: Array, income: Array) -> tuple[Array, Array]:
    """Consumption and the joint law of the state and assets, for an infinite horizon. `law` is the chain's own."""
    # Counting assets from the limit keeps consumption exact where it is zero, at the natural one.
    net_income = income + home.r * home.assets[0]
    home = home._replace(assets=home.assets - home.assets[0])
    # Rounding may leave that just below zero, which is mended without changing the derivative.
    income = net_income - lax.stop_gradient(jnp.minimum(net_income, 0))
    expect, push = _products(chain._layout, block, chain.factors)
    cash = home.cash(income)
    enough = by_precision(cash, 5e-8, 1e-4)

    # The first guess at the policy has the slope of the rich, who behave as if there were no risk.
    gross = 1 + home.r
    slope = jnp.maximum(1 - (home.beta * gross) ** (1 / home.gamma) / gross, 1e-3)
    start = jnp.minimum(cash, slope * cash + (income + dot(law, income))[:, None] / 2)

    def faster(consumption: Array) -> Array:
        guess, _ = home.choices(expect, cash, consumption)
        return extrapolated(lambda c: home.earlier(expect, cash, c, guess))(consumption)

    consumption = fixed_point(lambda c: home.earlier(expect, cash, c), start, faster, enough, by_row=True)

    # The joint law starts with everyone at the limit.
    move = lottery(home.assets, cash - consumption)
    poorest = jnp.zeros_like(cash).at[:, 0].set(1)

    def later(mass: Array) -> Array:
        # Holding each state's total to its known law makes the fixed point unique, even with permanent types.
        moved = push(move(mass))
        return moved + poorest * (law - moved.sum(1))[:, None]

    steps = extrapolated(lambda mass: push(move(mass)))
    mass = fixed_point(later, poorest * law[:, None], lambda x: later(steps(x)), enough)
    return consumption, mass - lax.stop_gradient(jnp.minimum(mass, 0))


def least_savings(r: Array, lowest: Array, limits: Array) -> Array:
    """For each age but the last, the most debt that is within `limits` and that the `lowest` incomes can repay."""

    def earlier(least_next: Array, age: tuple[Array, Array]) -> tuple[Array, Array]:
        next_income, limit = age
        repayable = (least_next - next_income) / (1 + r)
        least = jnp.where(repayable > limit, repayable, limit)
        return least, least

    # The last age leaves nothing.
    _, least = loops.scan(earlier, 0 * lowest[0], (lowest[1:], limits), reverse=True)
    return least


def life_cycle(
    home: Household, block: int, chain: Chain, law: Array, income: Array, least: Array
) -> tuple[Array, Array]:
    """Consumption and the joint law, for those who are born with nothing and leave nothing.

    `home.beta` and the `least` savings have an entry for each age but the last. Each age chooses its savings on a grid
    that starts exactly at its limit, and its policy is then read off at the assets of the common grid.
    """
    layout = chain._layout
    incomes = ages.split(layout, income)
    cash = ages.split(layout, home.cash(income))
    saving_ages = jnp.arange(len(cash) - 1, dtype=jnp.int32)

    def products_at(age: Array) -> tuple[Operator, Operator]:
        return _products(ages.within(layout), block, ages.move(layout, chain.factors, age))

    def younger(ahead: Array, age: Array) -> tuple[Array, Array]:
        """This age's consumption: on the grid on which the age before it saves, and on the common grid."""
        saver = home.above(least[age])._replace(beta=home.beta[age])
        own_cash = home.above(least[age - 1]).cash(incomes[age])
        both_cash = jnp.concatenate([own_cash, cash[age]], 1)
        expect, _ = products_at(age)
        on_own, on_common = jnp.split(saver.earlier(expect, both_cash, ahead), 2, 1)
        return on_own, on_common

    # The policies are found backward from the last age, which consumes all that it has.
    last = jnp.maximum(home.above(least[-1]).cash(incomes[-1]), 0)
    _, before_last = loops.scan(younger, last, saving_ages, reverse=True)
    consumption = jnp.concatenate([before_last, jnp.maximum(cash[-1:], 0)])

    def older(mass: Array, age: Array) -> tuple[Array, Array]:
        savings = jnp.maximum(cash[age] - consumption[age], least[age])
        _, push = products_at(age)
        mass = push(lottery(home.assets, savings)(mass))
        return mass, mass

    # The law is found forward from birth. A lottery puts the newborn at zero assets, which need not be a node.
    nothing = jnp.zeros_like(cash[0])
    newborn = nothing.at[:, 0].set(ages.split(layout, law)[0])
    at_birth = lottery(home.assets, nothing)(newborn)
    _, after_birth = loops.scan(older, at_birth, saving_ages)
    mass = jnp.concatenate([at_birth[None], after_birth])
    return ages.joined(layout, consumption), ages.joined(layout, mass)


# --- The solution ---


def _by_state(layout: Layout, by_age: Array, like: Array) -> Array:
    """`(J, 1)`: a value for each age, repeated for each state of that age. `like` is any array `(J,)`."""
    return ages.joined(layout, by_age[:, None] + 0 * ages.split(layout, like))[:, None]


class SavingsSolution(NamedTuple):
    """Policies and their stationary law, on `J` states and `M` levels of assets.

    Attributes:
        assets: `(M,)`, the grid of assets at the start of a period.
        savings: `(J, M)`, the assets carried into the next.
        consumption: `(J, M)`, consumption in the period.
        distribution: `(J, M)`, the joint law of the state and assets. In a life cycle, cohorts are equally large.
        income: `(J,)`, each state's income, with the wage included.
        aggregate_assets: The mean of `savings`.
        aggregate_consumption: The mean of `consumption`.
        aggregate_income: The mean of `income`.
        model: The model, whose `r` and `wage` are the prices.
        chain: The chain that it was solved on.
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

    def by_age(self, values: object) -> Array:
        """The mean of some values at each age of a life cycle.

        Args:
            values: `(J, M)`, such as `savings`.
        """
        weighted = self.distribution * as_array("values", values, self.assets.dtype)
        totals = ages.split(self.chain._layout, weighted)
        # Each cohort has the mass `1 / len(totals)`.
        return totals.sum((1, 2)) * len(totals)

    def euler_errors(self) -> Array:
        """`(J, M - 1)`: the policy's consumption over the Euler equation's, less one, between the grid's points.

        Entry `m` is for the assets from which savings are halfway between points `m` and `m + 1`. It is zero where
        the grid holds no such assets, and at the last age.
        """
        return _euler_errors(self)


@program()
def _euler_errors(found: SavingsSolution) -> Array:
    layout = found.chain._layout
    policy = found.consumption
    home = found.model._household(found.assets)
    if layout.age is not None:
        betas = jnp.append(found.model._by_age(home.beta, layout), 1)
        home = home._replace(beta=_by_state(layout, betas, found.income))

    # For savings halfway between two nodes, the Euler equation gives consumption, and so the cash that it takes.
    by_euler = home.by_euler(found.chain.expect, (policy[:, 1:] + policy[:, :-1]) / 2)
    middles = (found.assets[1:] + found.assets[:-1])[None] / 2
    index, along = locate(home.cash(found.income), by_euler + middles)
    low, high = (jnp.take_along_axis(policy, index + k, 1) for k in (0, 1))
    by_policy = low + along * (high - low)

    off_grid = (along < 0) | (along > 1)
    below_least_savings = found.assets[None, :-1] < found.savings[:, :1]
    errors = jnp.where(off_grid | below_least_savings, 0, by_policy / by_euler - 1)
    if layout.age is None:
        return errors
    return ages.joined(layout, ages.split(layout, errors).at[-1].set(0))


# --- Posing and solving the problem ---


def _income(chain: Chain, given: Array | None) -> Array:
    """Each state's income: as given, or else the product of its variables that are not auxiliary."""
    if given is not None:
        return given
    columns = chain.states.reshape(chain.n_states, -1)
    left_out = {chain._age, *chain._auxiliary}
    kept = [x for k, x in enumerate(columns.T) if k not in left_out]
    if chain._categories or not kept:
        raise ValueError(
            "The chain's states are labels, and not income: pass income=, with a level for each state."
        )
    return jnp.stack(kept).prod(0)


class _Scaled(NamedTuple):
    """The problem in units of mean income.

    Attributes:
        unit: That unit, in the user's money.
        home: The household, with its grid of assets.
        income: `(J,)`, each state's income.
        least: The least savings: one number, or one for each age but the last.
    """

    unit: Array
    home: Household
    income: Array
    least: Array


def _scaled(model: "Savings", chain: Chain, law: Array, given: Array | None) -> _Scaled:
    """The problem in units of mean income, with its borrowing limit and its grid worked out."""
    layout = chain._layout
    labor = _income(chain, given)
    mean = dot(law, labor)
    # Without income, the grid sets the scale. Any unit gives the same result, so it needs no derivative.
    fallback = 1 if model.assets is None else (model.assets[-1] - model.assets[0]) / _TOP / model.wage
    scale = lax.stop_gradient(jnp.where(mean > 0, mean, fallback))
    unit = model.wage * scale
    income = labor / scale

    floor: Any
    if model.assets is not None:
        floor = model.assets[0] / unit
    elif model.natural or model.limit is not None:
        floor = -jnp.inf
    else:
        floor = 0.0
    least = jnp.asarray(floor, law.dtype)
    if model.limit is not None:
        least = jnp.maximum(least, model.limit / unit)
    if layout.age is not None:
        lowest_incomes = ages.split(layout, income).min(1)
        least = least_savings(model.r, lowest_incomes, model._by_age(least, layout))
    elif model.natural:
        least = -income.min() / model.r

    if model.assets is None:
        # The default grid is even in the log of the log, and so is dense near the limit.
        steps = jnp.linspace(0, jnp.log1p(jnp.log1p(_TOP)), _POINTS, dtype=income.dtype)
        bottom = least if layout.age is None else jnp.minimum(least.min(), 0)
        # This is one, but it carries the derivative of mean income.
        stretch = jnp.where(mean > 0, mean / scale, 1)
        assets = bottom + stretch * jnp.expm1(jnp.expm1(steps))
    else:
        assets = model.assets / unit
    return _Scaled(unit, model._household(assets), income, least)


def _rules(model: "Savings", chain: Chain, problem: _Scaled) -> Iterable[Rule]:
    """The conditions for a solution, which involve both the model and the chain."""
    unit, home, income, least = problem
    layout = chain._layout
    lowest = income.min()
    patience = home.beta * (1 + home.r)
    rounding = 8 * epsilon(income)
    yield finite("income", unit * income)
    logs = "is negative: if the states are logs, pass jd.to_levels(chain), or give income="
    yield Rule(lowest >= 0, "The lowest income", unit * lowest, logs)
    if layout.age is None:
        unlimited = "is not positive, so there is no natural limit"
        yield Rule(not model.natural or model.r > 0, "r", model.r, unlimited)
        debt = "is more debt than the lowest income can carry: raise it, or pass limit='natural'"
        covers_interest = lowest * (1 + rounding) + model.r * least >= 0
        yield Rule(covers_interest, "The borrowing limit", unit * least, debt)
        endless = "is not below one, so wealth grows without bound: lower beta or r"
        yield Rule(patience < 1, "beta * (1 + r)", patience, endless)
    else:
        unborn = "is above zero, but everyone is born with nothing: start the grid at zero or below"
        yield Rule(home.assets[0] <= 0, "assets[0]", unit * home.assets[0], unborn)
        unfit = "cannot be saved by a newborn with the lowest income: lower the limits, or extend assets"
        lowest_at_birth = ages.split(layout, income)[0].min()
        affordable = (least[0] <= lowest_at_birth) & (least < home.assets[-1]).all()
        yield Rule(affordable, "What the limits require", unit * least, unfit)


@program(static=1, thorough=True)
def _solve(block: int, model: "Savings", chain: Chain, law: Array, given: Array | None) -> tuple[Any, ...]:
    """The solution's arrays, and the savings that pass the top of the grid, over mean income."""
    problem = _scaled(model, chain, law, given)
    unit, home, income, least = problem
    layout = chain._layout
    # A problem that breaks a rule gets an income of NaN, which spreads to the solution.
    holds = all_hold(_rules(model, chain, problem)) & model.valid()
    checked_income = jnp.where(holds, income, jnp.nan)
    if layout.age is None:
        consumption, mass = steady_state(home, block, chain, law, checked_income)
    else:
        home = home._replace(beta=model._by_age(home.beta, layout))
        consumption, mass = life_cycle(home, block, chain, law, checked_income, least)
        least = _by_state(layout, jnp.append(least, 0), income)
    savings = jnp.maximum(home.cash(income) - consumption, least)

    found = SavingsSolution(
        assets=unit * home.assets if model.assets is None else model.assets,
        savings=unit * savings,
        consumption=unit * consumption,
        distribution=mass,
        income=unit * income,
        aggregate_assets=unit * (mass * savings).sum(),
        aggregate_consumption=unit * (mass * consumption).sum(),
        aggregate_income=unit * dot(law, income),
    )
    beyond = (mass * jnp.maximum(savings - home.assets[-1], 0)).sum()
    return found, beyond


def _doubt(found: SavingsSolution, lost: float) -> str:
    """Why a solution is not to be trusted."""
    if lost > 0:
        return f"Savings of {lost:.1e} times mean income pass the top of the grid, and are cut off: extend assets."
    patience = found.model.beta * (1 + found.model.r)
    wider = ", or use float64" if found.income.dtype.itemsize == 4 else ""
    what = "The policy" if jnp.isnan(found.consumption).any() else "The distribution of wealth"
    if found.chain._layout.age is None and patience > 0.99:
        cause = f"beta * (1 + r) is {patience:.6g}, so near one that wealth hardly settles. Lower it"
    else:
        cause = "the chain may mix too slowly, or the grid be too coarse near its limit. Try other assets"
    return f"{what} has not converged, so the solution is NaN: {cause}{wider}."


# --- The equilibrium ---


class _Bracket(NamedTuple):
    """Two points on either side of a root, with the function's values there. `near` is the later of them."""

    far: Array
    at_far: Array
    near: Array
    at_near: Array
    steps: Array


def _root(gap: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The root of a function that rises from -1 to 1, by the Illinois method, or NaN if that does not find it.

    The function is not called at the two ends. Where it is NaN, it counts as 1.
    """
    one = jnp.ones_like(low)
    tolerance = by_precision(low, 1e-8, 1e-3)

    def goes_on(bracket: _Bracket) -> Array:
        return (abs(bracket.at_near) > tolerance) & (bracket.steps < 50)

    def step(bracket: _Bracket) -> _Bracket:
        far, at_far, near, at_near, steps = bracket
        new = near - at_near * (near - far) / (at_near - at_far)
        at_new = jnp.nan_to_num(gap(new), nan=1)
        crossed = at_new * at_near < 0
        # If the far end stays, its value is halved, which draws the next secant towards it.
        far = jnp.where(crossed, near, far)
        at_far = jnp.where(crossed, at_near, at_far / 2)
        return _Bracket(far, at_far, new, at_new, steps + 1)

    last = loops.while_loop(goes_on, step, _Bracket(low, -one, high, one, jnp.int32(0)))
    return jnp.where(abs(last.at_near) <= tolerance, last.near, jnp.nan)


@program(static=1, thorough=True)
def _prices(
    block: int, model: "Savings", chain: Chain, law: Array, given: Array | None, alpha: Array, delta: Array
) -> "Savings":
    """The model at the interest rate and wage that clear the market for capital, or with a rate of NaN."""
    labor = dot(law, _income(chain, given))

    def firms(r: Array) -> tuple[Array, "Savings"]:
        """The demand for capital at this rate, and the model with the rate and its wage."""
        capital_per_worker = (alpha / (r + delta)) ** (1 / (1 - alpha))
        wage = (1 - alpha) * capital_per_worker**alpha
        return capital_per_worker * labor, model._replace(r=r, wage=wage)

    def gap(r: Array) -> Array:
        """The excess supply of capital, scaled to lie between -1 and 1."""
        capital, priced = firms(r)
        solution, _ = _solve(block, priced, chain, law, given)
        wealth = solution.aggregate_assets
        return (wealth - capital) / (abs(wealth) + capital)

    for_ever = chain._layout.age is None
    # Towards a rate of zero, the natural limit allows endless debt. Towards `-delta`, firms want endless capital.
    lowest_rate = 0 if model.natural and for_ever else -delta
    # Those who live for ever save without bound at `1 / beta - 1`. In a life cycle the rate may be higher.
    highest_rate = 1 / jnp.mean(model.beta) - (1.0 if for_ever else 0.0)
    low, high = (lax.stop_gradient(jnp.asarray(x, law.dtype)) for x in (lowest_rate, highest_rate))
    r = lax.custom_root(
        gap, low, lambda gap, _: _root(gap, low, high), lambda slope, y: y / slope(jnp.ones_like(y))
    )
    _, priced = firms(r)
    return priced


# --- The model ---


@jax.jit
def _rises(assets: Array) -> Array:
    return (jnp.diff(assets) > 0).all() & jnp.isfinite(assets).all()


class Savings(Parameters):
    """A household that saves against income risk: `c + a' = (1 + r) a + wage * income`, with `a' >= limit`.

    It lives for ever, or through the ages of a life-cycle chain, starting and ending with nothing. Utility has
    constant relative risk aversion. Results are differentiable in the chain and in every parameter.

    Only first derivatives are reliable. The policies are interpolated linearly, which hides their curvature, so second
    derivatives are wrong. Take differences of gradients, or base inference on Jacobians, as `jd.calibrate` does with
    `target_cov`.

    Args:
        beta: The discount factor. In a life cycle there may be one for each age but the last.
        gamma: The relative risk aversion.
        r: The interest rate.
        wage: What a unit of income pays.
        assets: The rising grid of assets. The default is 300 points, dense near the limit, up to 500 times mean income.
        limit: The least that can be saved, or "natural" for as much debt as can be repaid. The default is the first of
            `assets`, or zero. In a life cycle there may be one for each age but the last, and nobody borrows more than
            the lowest incomes of the later ages repay.

    Examples:
        >>> income = jd.to_levels(jd.rouwenhorst(jd.AR1(rho=0.9, sigma=0.2), 7))
        >>> found = jd.models.Savings(beta=0.96, gamma=2, r=0.02).solve(income)
        >>> print(f"{found.aggregate_consumption - 0.02 * found.aggregate_assets:.6f}")
        1.000000
    """

    data = ("beta", "gamma", "r", "wage", "assets", "limit")
    static = ("natural",)

    def __init__(
        self,
        *,
        beta: Numbers,
        gamma: Numbers = 1.0,
        r: Numbers = 0.0,
        wage: Numbers = 1.0,
        assets: Numbers | None = None,
        limit: Numbers | None = None,
    ) -> None:
        self.natural = isinstance(limit, str) and bool(one_of("limit", limit, ["natural"]))
        dtype = float_dtype(beta, gamma, r, wage)
        self.gamma = as_scalar("gamma", gamma, dtype)
        self.r = as_scalar("r", r, dtype)
        self.wage = as_scalar("wage", wage, dtype)
        self.beta = as_array("beta", beta, dtype) if is_sequence(beta) else as_scalar("beta", beta, dtype)
        self.limit = None if limit is None or self.natural else as_array("limit", limit, dtype)
        self.assets = None if assets is None else as_array("assets", assets)
        if self.assets is not None and (self.assets.ndim != 1 or len(self.assets) < 3):
            raise ValueError(f"assets has shape {self.assets.shape}: pass a grid of at least three levels.")
        self.check()

    def rules(self) -> Iterable[Rule]:
        yield positive("beta", self.beta)
        yield positive("gamma", self.gamma)
        yield positive("wage", self.wage)
        yield positive("1 + r", 1 + self.r)
        if self.limit is not None:
            yield finite("limit", self.limit)
        if self.assets is not None:
            yield Rule(_rises(self.assets), "assets", self.assets, "must be finite and rise: sort the levels")

    def _household(self, assets: Array) -> Household:
        return Household._make(jnp.asarray(x, assets.dtype) for x in (self.beta, self.gamma, self.r, assets))

    @staticmethod
    def _by_age(values: Array, layout: Layout) -> Array:
        """One value for each age but the last."""
        count = layout.shape[ages.axis_of(layout)] - 1
        return jnp.broadcast_to(values[:count] if values.ndim else values, count)

    def _require_fit(self, layout: Layout) -> None:
        """Refuse parameters that do not go with the chain's ages, or with its lack of them."""
        n_ages = None if layout.age is None else layout.shape[layout.age]
        for name, value in (("beta", self.beta), ("limit", self.limit)):
            shape = () if value is None else jnp.shape(value)
            if not shape:
                continue
            if n_ages is None:
                raise ValueError(f"{name} has shape {shape}: the chain has no ages, so pass one number.")
            if shape not in ((n_ages - 1,), (n_ages,)):
                raise ValueError(
                    f"{name} has shape {shape}: pass one number, or {n_ages - 1}, one for each age but the last."
                )
        has_limit = self.natural or self.limit is not None
        if n_ages is None and self.assets is not None and has_limit:
            raise ValueError(
                "assets and limit were both given, but the first of the assets is the limit: pass one."
            )

    def _posed(self, chain: Chain, income: Numbers | None) -> tuple["Savings", Chain, Array, Array | None]:
        """The checked arguments of `_solve`: the model, the chain, its stationary law and the given income."""
        self._require_fit(require_one_chain(chain, "Savings")._layout)
        income = None if income is None else as_array("income", income, chain.dtype)
        if income is not None and income.shape != (chain.n_states,):
            raise ValueError(
                f"income has shape {income.shape}: pass one for each of the {chain.n_states} states."
            )
        return self.astype(chain.dtype), chain, chain.stationary(), income

    def solve(self, chain: Chain, income: Numbers | None = None) -> SavingsSolution:
        """The policies, by endogenous grid points, and their stationary law.

        Args:
            chain: Any chain.
            income: `(J,)`, in levels. The default is the product of the state variables, apart from an age, lags,
                regimes and a log variance.
        """
        model, chain, law, given = self._posed(chain, income)
        arrays, beyond = _solve(block_elements(), model, chain, law, given)
        found = arrays._replace(model=model, chain=chain)
        if is_traced(beyond):
            return found
        # A solution that is NaN fails this test too. If a broken rule is the cause, that is an error.
        lost = float(beyond)
        if not lost < by_precision(beyond, 1e-7, 1e-4):
            enforce(_rules(model, chain, _scaled(model, chain, law, given)))
            warn(_doubt(found, lost), ConvergenceWarning)
        return found

    def equilibrium(
        self, chain: Chain, income: Numbers | None = None, *, alpha: Numbers = 0.36, delta: Numbers = 0.08
    ) -> SavingsSolution:
        """The solution at Aiyagari's prices, which are its `model.r` and `model.wage`.

        Output is `K ** alpha * L ** (1 - alpha)`, where `K` is aggregate assets and depreciates at the rate `delta`,
        and `L` is the mean of `income`. This model's own `r` and `wage` are not used.

        Args:
            chain: Any chain.
            income: `(J,)`, each state's units of labor. The default is as in `solve`.
            alpha: The capital share.
            delta: The depreciation rate.
        """
        alpha, delta = as_scalars(alpha=alpha, delta=delta)
        posed = self._posed(chain, income)
        rules = [
            Rule((alpha > 0) & (alpha < 1), "alpha", alpha, "is not a share: pass a value between 0 and 1"),
            Rule((delta >= 0) & (delta <= 1), "delta", delta, "is not a rate: pass a value from 0 to 1"),
        ]
        enforce(rules)
        technology = jnp.asarray(alpha, chain.dtype), jnp.asarray(delta, chain.dtype)
        priced = _prices(block_elements(), *posed, *technology)
        if not is_traced(priced) and jnp.isnan(priced.r):
            # An income that cannot be used has an error of its own, which a solve at any admissible rate raises.
            rate = (1 / jnp.mean(self.beta) - 1) / 2 if self.natural else -delta / 2
            self._replace(r=rate).solve(chain, income)
            raise ValueError(
                "No interest rate clears the market. Extend assets if the grid is short; with hardly any risk, "
                "the rate is too near 1 / beta - 1 for wealth to settle."
            )
        r = jnp.where(all_hold(rules), priced.r, jnp.nan)
        return priced._replace(r=r).solve(chain, income)
