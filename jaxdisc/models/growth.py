"""The stochastic growth model, and two ways to solve it on a chain.

A planner chooses next period's capital `k'` so that the Euler equation holds:

    c ** -gamma = beta E[c' ** -gamma * (alpha * exp(z') * k' ** (alpha - 1) + 1 - delta)]

Capital is continuous, and is measured by its position in [-1, 1], which runs evenly in its log between two bounds. A
policy is the position of `k'` at some nodes, in each of the chain's `J` states.

Read `Growth` first, and then the two solvers at the end of the file. `GrowthSolution`, which comes before them, turns a
policy into Euler errors, a stationary distribution (Young, 2010) and business-cycle moments.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.checks import Rule, as_array, as_scalars, is_traced, positive, whole
from jaxdisc.base.errors import ConvergenceWarning, warn
from jaxdisc.base.fixed_point import fixed_point
from jaxdisc.base.krylov import Operator
from jaxdisc.base.limits import block_elements
from jaxdisc.base.linalg import by_precision, dot
from jaxdisc.base.quadrature import unit_interval
from jaxdisc.base.tree import Parameters, Tree
from jaxdisc.base.types import Numbers
from jaxdisc.chain.chain import Chain, require_one_chain
from jaxdisc.chain.products import push_columns
from jaxdisc.models.interpolation import chebyshev_curve, chebyshev_nodes, cubic_curve, interpolate, lottery

# The Chebyshev nodes at which the Euler errors take their expectation.
_EULER_NODES = 33
# Steps of policy evaluation between two maximizations.
_HOWARD_STEPS = 100
# One array for each variable, by its name.
Series = dict[str, Array]


# --- A solved model ---


class BusinessCycle(NamedTuple):
    """Moments of the logs of the growth model's variables.

    Each field is a dictionary with the keys "capital", "output", "consumption", "investment", "return", "technology"
    and, if the model has it, "government".

    Attributes:
        mean: The mean.
        std: The standard deviation.
        autocorr: The autocorrelation at lag one.
        corr: `corr[a][b]`, the correlation of two variables.
        lead_corr: `lead_corr[a][b]`, that of `a` next period with `b` now.
    """

    mean: Series
    std: Series
    autocorr: Series
    corr: dict[str, Series]
    lead_corr: dict[str, Series]


def _summarize(names: list[str], mean: Array, cov: Array, autocov: Array) -> BusinessCycle:
    """The moments by name, with covariances turned into correlations."""
    std = jnp.sqrt(jnp.diagonal(cov))
    corr = cov / jnp.outer(std, std)
    lead_corr = autocov / jnp.outer(std, std)

    def named(values: Any) -> Any:
        return dict(zip(names, values, strict=True))

    return BusinessCycle(
        mean=named(mean),
        std=named(std),
        autocorr=named(jnp.diagonal(lead_corr)),
        corr=named(named(row) for row in corr),
        lead_corr=named(named(row) for row in lead_corr),
    )


def _logs(series: Series) -> Array:
    """The logs of the variables, stacked in the order of their names.

    They have a floor, since investment can be negative far from the steady state, where there is no mass to speak of.
    """
    return jnp.stack([jnp.log(jnp.maximum(series[name], 1e-6 * series["output"])) for name in sorted(series)])


class GrowthSolution(Tree):
    """The result of `Growth.collocation` and `Growth.value_iteration`. Every method is differentiable.

    Attributes:
        model: The model.
        chain: The chain that it was solved on.
        value: `(J, n)`, the value on the grid of capital, from value iteration only.
    """

    data = ("model", "chain", "_policy", "value")

    def __init__(self, model: "Growth", chain: Chain, policy: Array, value: Array | None) -> None:
        self.model = model
        self.chain = chain
        self._policy = policy
        self.value = value

    def __repr__(self) -> str:
        return f"GrowthSolution({self.model}, {self.chain})"

    def _move(self, policy: Array, positions: Array) -> Array:
        """The position of next period's capital, on the kind of curve that the solver used."""
        curve = chebyshev_curve if self.value is None else cubic_curve
        return curve(policy, positions)

    @property
    def _states(self) -> Array:
        return self.chain.states.reshape(self.chain.n_states, 1, -1)

    def _in_every_state(self, capital: Numbers) -> Array:
        capital = as_array("capital", capital, self.chain.dtype).reshape(1, -1)
        return jnp.broadcast_to(capital, (self.chain.n_states, capital.size))

    def next_capital(self, capital: Numbers) -> Array:
        """`(J, M)`: next period's capital in every state.

        Args:
            capital: `M` levels of capital.
        """
        positions = self.model.position_of(self._in_every_state(capital))
        return self.model.capital_at(self._move(self._policy, positions))

    def _series(self, states: Array, capital: Array, saved: Array) -> Series:
        """Every variable, from the state, this period's capital and the next's."""
        output, cash, gross = self.model.budget(states, capital)
        series = {
            "capital": capital,
            "output": output,
            "consumption": cash - saved,
            "return": gross,
            "investment": saved - (1 - self.model.delta) * capital,
            "technology": jnp.exp(states[..., 0]),
        }
        if self.model.government is not None:
            series["government"] = self.model.government * jnp.exp(states[..., 1])
        return {name: jnp.broadcast_to(x, output.shape) for name, x in series.items()}

    def _at(self, capital: Numbers) -> Series:
        """Every variable in every state, at these levels of capital."""
        return self._series(self._states, self._in_every_state(capital), self.next_capital(capital))

    def consumption(self, capital: Numbers) -> Array:
        """`(J, M)`: consumption in every state.

        Args:
            capital: `M` levels of capital.
        """
        return self._at(capital)["consumption"]

    def euler_errors(self, capital: Numbers) -> Array:
        """`(J, M)`: the relative gap between consumption and what the Euler equation implies on the chain.

        Args:
            capital: `M` levels of capital.
        """
        model = self.model
        # The log of the equation's right side is found at Chebyshev nodes of next period's capital, and interpolated.
        nodes = chebyshev_nodes(_EULER_NODES, self.chain.dtype)
        ahead = self._at(model.capital_at(nodes))
        marginal_value = ahead["consumption"] ** -model.gamma * ahead["return"]
        expected = jnp.log(model.beta * self.chain.expect(marginal_value))
        chosen = model.position_of(self.next_capital(capital))
        implied = jnp.exp(-chebyshev_curve(expected, chosen) / model.gamma)
        return implied / self.consumption(capital) - 1

    def _push(self, points: int) -> Operator:
        """The step from this period's mass to the next's, on so many even points of capital."""
        grid = unit_interval(points, self.chain.dtype)
        chosen = self._move(self._policy, jnp.broadcast_to(grid, (self.chain.n_states, points)))
        move = lottery(grid, chosen)
        return lambda mass: push_columns(self.chain._layout, block_elements(), self.chain.factors, move(mass))

    @partial(jax.jit, static_argnums=2)
    def _stationary(self, law: Array, points: int) -> Array:
        push = self._push(points)

        # Resetting the shocks' marginal law in each step leaves only capital to settle.
        def update(mass: Array) -> Array:
            return push(mass + (law - mass.sum(1))[:, None] / points)

        even_in_capital = jnp.broadcast_to(law[:, None] / points, (len(law), points))
        return fixed_point(update, even_in_capital)

    def stationary(self, points: int = 1000) -> tuple[Array, Array]:
        """A grid of capital, and the `(J, points)` stationary distribution of the state and capital.

        Args:
            points: The number of points of capital, which are evenly spaced in its log.
        """
        mass = self._stationary(self.chain.stationary(), whole("points", points, 3))
        at_bounds = mass[:, 0].sum() + mass[:, -1].sum()
        if not is_traced(at_bounds) and not at_bounds < 1e-4:
            warn(
                f"A share {float(at_bounds):.1e} of the mass sits at the bounds of capital: widen bounds.",
                ConvergenceWarning,
            )
        return self.model.capital_at(unit_interval(points, mass.dtype)), mass

    @jax.jit
    def _moments(self, capital: Array, mass: Array) -> BusinessCycle:
        series = self._at(capital)
        logs = _logs(series).reshape(len(series), -1)
        weights = mass.reshape(1, -1)
        mean = dot(logs, weights[0])
        deviations = logs - mean[:, None]
        # Carrying each variable's weighted deviations one period on gives its covariances with the next period.
        push = self._push(len(capital))
        pushed = jax.vmap(lambda x: push(x.reshape(mass.shape)).reshape(-1))(weights * deviations)
        cov = dot(weights * deviations, deviations.T)
        autocov = dot(deviations, pushed.T)
        return _summarize(sorted(series), mean, cov, autocov)

    def moments(self, points: int = 1000) -> BusinessCycle:
        """Business-cycle moments from the stationary distribution, without simulation.

        Args:
            points: The number of points of capital, which are evenly spaced in its log.
        """
        return self._moments(*self.stationary(points))

    @jax.jit
    def _path(self, states: Array, policies: Array) -> Series:
        """Every variable along a path of states, with a policy for each, from the steady state of capital."""

        def step(position: Array, policy: Array) -> tuple[Array, tuple[Array, Array]]:
            following = self._move(policy, position[None])[0]
            return following, (position, following)

        start = self.model.position_of(jnp.asarray(self.model.steady_state, policies.dtype))
        _, (positions, following) = loops.scan(step, start, policies)
        capital = self.model.capital_at(positions)
        saved = self.model.capital_at(following)
        return self._series(states.reshape(len(states), -1), capital, saved)

    def simulate(self, key: Array, steps: int) -> Series:
        """The levels of each variable along a path of the chain, from the steady state of capital.

        Args:
            key: A JAX random key.
            steps: The number of periods.
        """
        path = self.chain.simulate_indices(key, steps)
        return self._path(self.chain.states[path], self._policy[path])

    def respond(self, shocks: Numbers, *, degree: int = 7) -> Series:
        """As `simulate`, along your own path of states, with the policy carried there by `interpolate`.

        Args:
            shocks: The value of the chain's variables in each period: `(T,)` or `(T, K)`, like the states.
            degree: The degree of the interpolation.
        """
        shocks = as_array("shocks", shocks, self.chain.dtype)
        return self._path(shocks, interpolate(self.chain, self._policy, shocks, degree=degree))

    @staticmethod
    def sample_moments(series: Series, burn_in: int = 0) -> BusinessCycle:
        """The business-cycle moments of one path.

        Args:
            series: A result of `simulate` or `respond`.
            burn_in: How many of its first periods to leave out.
        """
        logs = _logs(series)[:, whole("burn_in", burn_in, 0) :]
        if logs.shape[1] < 2:
            raise ValueError(
                f"burn_in={burn_in} leaves fewer than two periods: lower it, or simulate for longer."
            )
        count = logs.shape[1]
        deviations = logs - logs.mean(1, keepdims=True)
        cov = dot(deviations, deviations.T) / count
        autocov = dot(deviations[:, 1:], deviations[:, :-1].T) / count
        return _summarize(sorted(series), logs.mean(1), cov, autocov)


# --- The model ---


class Growth(Parameters):
    """A planner maximizes `E sum beta^t u(c)` subject to `c + G + k' = exp(z) k^alpha + (1 - delta) k`.

    Technology `z` is the chain's first state variable. With `government`, spending is
    `G = government * exp(g)`, where `g` is the second.

    Args:
        alpha: The capital share.
        beta: The discount factor.
        delta: The depreciation rate.
        gamma: The relative risk aversion; 1 is log utility.
        government: Government spending at `g = 0`, or `None` for a model without it.
        bounds: The range of capital, as multiples of its steady state.

    Examples:
        >>> model = jd.models.Growth(alpha=0.33, beta=0.984, delta=1)
        >>> solution = model.collocation(jd.rouwenhorst(jd.AR1(rho=0.979, sigma=0.0072), 5))
        >>> print(f"{solution.moments().std['output']:.4f}")
        0.0523
    """

    data = ("alpha", "beta", "delta", "gamma", "government")
    static = ("bounds",)

    def __init__(
        self,
        *,
        alpha: Numbers,
        beta: Numbers,
        delta: Numbers,
        gamma: Numbers = 1.0,
        government: Any = None,
        bounds: tuple[float, float] = (0.6, 1.6),
    ) -> None:
        spending = 0.0 if government is None else government
        values = as_scalars(alpha=alpha, beta=beta, delta=delta, gamma=gamma, government=spending)
        self.alpha, self.beta, self.delta, self.gamma, spending = values
        self.government = None if government is None else spending
        if len(bounds) != 2 or not 0 < bounds[0] < 1 < bounds[1] < math.inf:
            raise ValueError(
                f"bounds={bounds!r} must lie on either side of the steady state, as (0.6, 1.6) does."
            )
        self.bounds = (float(bounds[0]), float(bounds[1]))
        self.check()

    def rules(self) -> Iterable[Rule]:
        for name, value in (("alpha", self.alpha), ("beta", self.beta)):
            yield Rule((value > 0) & (value < 1), name, value, "must lie strictly between 0 and 1")
        yield Rule((self.delta > 0) & (self.delta <= 1), "delta", self.delta, "must be above 0 and at most 1")
        yield positive("gamma", self.gamma)
        if self.government is not None:
            yield positive("government", self.government)

    @property
    def steady_state(self) -> Array:
        """Capital in the steady state without shocks."""
        return ((1 / self.beta - 1 + self.delta) / self.alpha) ** (1 / (self.alpha - 1))

    def capital_at(self, x: Array) -> Array:
        """Capital at a position on its grid.

        Args:
            x: The position in [-1, 1], which runs evenly in the log of capital between the bounds.
        """
        low, high = map(math.log, self.bounds)
        return self.steady_state * jnp.exp((low + high) / 2 + (high - low) / 2 * x)

    def position_of(self, capital: Array) -> Array:
        """The position in [-1, 1] of a level of capital, which is the inverse of `capital_at`.

        Args:
            capital: The level of capital.
        """
        low, high = map(math.log, self.bounds)
        return (2 * jnp.log(capital / self.steady_state) - low - high) / (high - low)

    def budget(self, states: Array, capital: Array) -> tuple[Array, Array, Array]:
        """Output, what is left to consume or keep as capital, and the gross return on capital.

        Args:
            states: The chain's variables, along the last axis.
            capital: Levels of capital, which broadcast against `states` without that axis.
        """
        output = jnp.exp(states[..., 0]) * capital**self.alpha
        spending = 0 if self.government is None else self.government * jnp.exp(states[..., 1])
        cash = output + (1 - self.delta) * capital - spending
        gross_return = self.alpha * output / capital + 1 - self.delta
        return output, cash, gross_return

    def _solve(self, solver: Any, chain: Chain, n: int) -> GrowthSolution:
        """Check the chain, run one of the two solvers, and raise an error if it fails."""
        require_one_chain(chain, "A model")
        if self.government is not None and chain.states.size < 2 * chain.n_states:
            raise ValueError(
                "government= needs a chain of two variables, technology and spending: pass one, or leave it out."
            )
        model = self.astype(chain.dtype)
        policy, value = solver(model, chain, whole("n", n, 4))
        if not is_traced(policy) and jnp.isnan(policy).any():
            raise ValueError(
                "The model has no solution on this range of capital: consumption turns negative or the "
                "iteration does not settle. Change bounds, or lower government or the shocks' variance."
            )
        return GrowthSolution(model, chain, policy, value)

    def collocation(self, chain: Chain, n: int = 11) -> GrowthSolution:
        """Solve the Euler equation at Chebyshev nodes of log capital, in every state of the chain.

        Args:
            chain: The chain of log technology and, with `government`, of log spending.
            n: The number of nodes.
        """
        return self._solve(_collocation, chain, n)

    def value_iteration(self, chain: Chain, n: int = 200) -> GrowthSolution:
        """Iterate on the value at even points of log capital, with a cubic spline between them.

        Args:
            chain: The chain of log technology and, with `government`, of log spending.
            n: The number of points.
        """
        return self._solve(_value_iteration, chain, n)


# --- The two solvers ---


def _on_grid(model: Growth, chain: Chain, positions: Array) -> tuple[Array, Array, Array]:
    """Capital, cash and the gross return, each `(J, N)`. Cash is NaN if the model is not valid."""
    capital = model.capital_at(positions)[None]
    _, cash, gross = model.budget(chain.states.reshape(chain.n_states, 1, -1), capital)
    return jnp.broadcast_to(capital, cash.shape), jnp.where(model.valid(), cash, jnp.nan), gross


def _first_guess(model: Growth, cash: Array) -> Array:
    """The log odds of saving in the steady state, which is exact with log utility and full depreciation."""
    steady = jnp.asarray(model.steady_state, cash.dtype)
    _, steady_cash, _ = model.budget(jnp.zeros(2, cash.dtype), steady)
    consumption = steady_cash - steady
    return jnp.full_like(cash, jnp.log(steady / consumption))


@partial(jax.jit, static_argnums=2)
def _collocation(model: Growth, chain: Chain, n: int) -> tuple[Array, None]:
    """Time iteration on the log odds of saving, at Chebyshev nodes. Returns the position of next capital."""
    _, cash, gross = _on_grid(model, chain, chebyshev_nodes(n, chain.dtype))

    def update(odds: Array) -> Array:
        """One Newton step on today's Euler equation, with tomorrow's policy held as it is."""
        consumption = cash * jax.nn.sigmoid(-odds)
        expected = jnp.log(model.beta * chain.expect(consumption**-model.gamma * gross))

        def error(odds: Array) -> Array:
            saved = cash * jax.nn.sigmoid(odds)
            tomorrow = chebyshev_curve(expected, model.position_of(saved))
            log_consumption = jnp.log(cash) + jax.nn.log_sigmoid(-odds)
            return tomorrow + model.gamma * log_consumption

        value, slope = jax.jvp(error, (odds,), (jnp.ones_like(odds),))
        return odds - value / slope

    # The shift keeps the iterate away from zero, where a relative tolerance would mean nothing.
    odds = fixed_point(lambda x: update(x - 10) + 10, _first_guess(model, cash) + 10) - 10
    return model.position_of(cash * jax.nn.sigmoid(odds)), None


@partial(jax.jit, static_argnums=2)
def _value_iteration(model: Growth, chain: Chain, n: int) -> tuple[Array, Array]:
    """Bellman's iteration with Howard's steps. Returns the position of next capital, and the value."""
    _, cash, _ = _on_grid(model, chain, unit_interval(n, chain.dtype))

    def utility(consumption: Array) -> Array:
        power = 1 - model.gamma
        log = jnp.log(consumption)
        # Near log utility, a Taylor series avoids 0 / 0 and keeps the derivative in `gamma`.
        near_log = jnp.abs(power) < 1e-5
        series = log + power * log**2 / 2 + power**2 * log**3 / 6
        return jnp.where(near_log, series, jnp.expm1(power * log) / jnp.where(near_log, 1, power))

    def worth(expected: Array, choice: Array) -> Array:
        """The value of choosing this position of capital, given the expected value at each node."""
        return utility(cash - model.capital_at(choice)) + model.beta * cubic_curve(expected, choice)

    def best(expected: Array) -> Array:
        """The choice at which the slope of `worth` is zero, or else a bound of capital."""

        def slope(choice: Array) -> Array:
            return jax.jvp(partial(worth, expected), (choice,), (jnp.ones_like(choice),))[1]

        def bisect(slope: Callable[[Array], Array], high: Array) -> Array:
            rounds = int(by_precision(cash, 48, 24))
            low, _ = loops.bisect(lambda x: ~(slope(x) > 0), -jnp.ones_like(high), high, rounds)
            return low

        most = lax.stop_gradient(jnp.minimum(model.position_of(cash), 1))
        choice = lax.custom_root(slope, most, bisect, lambda linear, y: y / linear(jnp.ones_like(y)))
        # At a bound the first-order condition does not hold, and so gives no derivative.
        is_interior = jnp.abs(choice) < 1 - 1e-6
        return jnp.where(is_interior, choice, lax.stop_gradient(choice))

    def bellman(value: Array) -> Array:
        expected = chain.expect(value)
        return worth(expected, best(expected))

    def howard(value: Array) -> Array:
        choice = best(chain.expect(value))
        return loops.fori_loop(0, _HOWARD_STEPS, lambda _, value: worth(chain.expect(value), choice), value)

    odds = _first_guess(model, cash)
    start = utility(cash * jax.nn.sigmoid(-odds)) / (1 - model.beta * jax.nn.sigmoid(odds))
    value = fixed_point(bellman, start, howard, by_row=True)
    # Adding zero times the value makes the policy NaN if the iteration failed.
    return best(chain.expect(value)) + 0 * value, value
