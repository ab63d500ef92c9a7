"""A solved growth model: its policy, its Euler errors and its business-cycle moments."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.checks import as_array, is_traced, whole
from jaxdisc.base.errors import ConvergenceWarning, warn
from jaxdisc.base.fixed_point import fixed_point
from jaxdisc.base.krylov import Operator
from jaxdisc.base.limits import block_elements
from jaxdisc.base.linalg import dot
from jaxdisc.base.tree import Tree
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.products import push_columns
from jaxdisc.grids.quadrature import unit_interval
from jaxdisc.models.interpolation import chebyshev_curve, chebyshev_nodes, cubic_curve, interpolate
from jaxdisc.models.lottery import lottery

_EULER_NODES = 33
Series = dict[str, Array]


class BusinessCycle(NamedTuple):
    """Moments of the logs of "capital", "output", "consumption", "investment", "return", "technology" and,
    if the model has it, "government". Each field is a dictionary by those names.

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
    std = jnp.sqrt(jnp.diagonal(cov))
    corr, lead = cov / jnp.outer(std, std), autocov / jnp.outer(std, std)

    def named(values: Any) -> Any:
        return dict(zip(names, values, strict=True))

    return BusinessCycle(
        named(mean), named(std), named(jnp.diagonal(lead)), named(map(named, corr)), named(map(named, lead))
    )


def _logs(series: Series) -> Array:
    """Investment can be negative far from the steady state, where there is no mass to speak of."""
    return jnp.stack([jnp.log(jnp.maximum(series[name], 1e-6 * series["output"])) for name in sorted(series)])


class GrowthSolution(Tree):
    """The result of `Growth.collocation` and `Growth.value_iteration`. Every method is differentiable.

    Attributes:
        model: The model.
        chain: The chain that it was solved on.
        value: `(J, n)`, the value on the grid of capital, from value iteration only.
    """

    data = ("model", "chain", "_policy", "value")

    def __init__(self, model: Any, chain: Chain, policy: Array, value: Array | None) -> None:
        self.model, self.chain, self._policy, self.value = model, chain, policy, value

    def __repr__(self) -> str:
        return f"GrowthSolution({self.model}, {self.chain})"

    def _move(self, policy: Array, positions: Array) -> Array:
        return (chebyshev_curve if self.value is None else cubic_curve)(policy, positions)

    @property
    def _states(self) -> Array:
        return self.chain.states.reshape(self.chain.n_states, 1, -1)

    def _in_every_state(self, capital: Any) -> Array:
        capital = as_array("capital", capital, self.chain.dtype).reshape(1, -1)
        return jnp.broadcast_to(capital, (self.chain.n_states, capital.size))

    def next_capital(self, capital: Any) -> Array:
        """`(J, M)`: next period's capital in every state, at `M` levels of capital."""
        return self.model.capital_at(
            self._move(self._policy, self.model.position_of(self._in_every_state(capital)))
        )

    def _series(self, states: Array, capital: Array, saved: Array) -> Series:
        output, cash, gross = self.model.budget(states, capital)
        series = {"capital": capital, "output": output, "consumption": cash - saved, "return": gross}
        series |= {
            "investment": saved - (1 - self.model.delta) * capital,
            "technology": jnp.exp(states[..., 0]),
        }
        if self.model.government is not None:
            series["government"] = self.model.government * jnp.exp(states[..., 1])
        return {name: jnp.broadcast_to(x, output.shape) for name, x in series.items()}

    def _at(self, capital: Any) -> Series:
        return self._series(self._states, self._in_every_state(capital), self.next_capital(capital))

    def consumption(self, capital: Any) -> Array:
        """`(J, M)`: consumption in every state, at `M` levels of capital."""
        return self._at(capital)["consumption"]

    def euler_errors(self, capital: Any) -> Array:
        """`(J, M)`: the relative gap between consumption and what the Euler equation implies on the chain."""
        model = self.model
        ahead = self._at(model.capital_at(chebyshev_nodes(_EULER_NODES, self.chain.dtype)))
        expected = jnp.log(
            model.beta * self.chain.expect(ahead["consumption"] ** -model.gamma * ahead["return"])
        )
        implied = jnp.exp(
            -chebyshev_curve(expected, model.position_of(self.next_capital(capital))) / model.gamma
        )
        return implied / self.consumption(capital) - 1

    def _push(self, points: int) -> Operator:
        """The step from this period's mass to the next's, on so many even points of capital."""
        grid = unit_interval(points, self.chain.dtype)
        move = lottery(grid, self._move(self._policy, jnp.broadcast_to(grid, (self.chain.n_states, points))))
        return lambda mass: push_columns(self.chain._layout, block_elements(), self.chain.factors, move(mass))

    @partial(jax.jit, static_argnums=2)
    def _stationary(self, law: Array, points: int) -> Array:
        push = self._push(points)

        # Resetting the shocks' marginal law in each step leaves only capital to settle.
        def update(mass: Array) -> Array:
            return push(mass + (law - mass.sum(1))[:, None] / points)

        return fixed_point(update, jnp.broadcast_to(law[:, None] / points, (len(law), points)))

    def stationary(self, points: int = 1000) -> tuple[Array, Array]:
        """A grid of capital, and the `(J, points)` stationary distribution of the state and capital."""
        mass = self._stationary(self.chain.stationary(), whole("points", points, 3))
        edges = mass[:, 0].sum() + mass[:, -1].sum()
        if not is_traced(edges) and not edges < 1e-4:
            warn(
                f"A share {float(edges):.1e} of the mass sits at the bounds of capital: widen bounds.",
                ConvergenceWarning,
            )
        return self.model.capital_at(unit_interval(points, mass.dtype)), mass

    @jax.jit
    def _moments(self, capital: Array, mass: Array) -> BusinessCycle:
        series = self._at(capital)
        logs, weights = _logs(series).reshape(len(series), -1), mass.reshape(1, -1)
        mean = dot(logs, weights[0])
        deviations, push = logs - mean[:, None], self._push(len(capital))
        pushed = jax.vmap(lambda x: push(x.reshape(mass.shape)).reshape(-1))(weights * deviations)
        return _summarize(
            sorted(series), mean, dot(weights * deviations, deviations.T), dot(deviations, pushed.T)
        )

    def moments(self, points: int = 1000) -> BusinessCycle:
        """Business-cycle moments from the stationary distribution, without simulation."""
        return self._moments(*self.stationary(points))

    @jax.jit
    def _path(self, states: Array, policies: Array) -> Series:
        def step(position: Array, policy: Array) -> tuple[Array, tuple[Array, Array]]:
            following = self._move(policy, position[None])[0]
            return following, (position, following)

        start = self.model.position_of(jnp.asarray(self.model.steady_state, policies.dtype))
        return self._series(
            states.reshape(len(states), -1), *map(self.model.capital_at, loops.scan(step, start, policies)[1])
        )

    def simulate(self, key: Array, steps: int) -> Series:
        """The levels of each variable along a path of the chain, from the steady state of capital."""
        path = self.chain.simulate_indices(key, steps)
        return self._path(self.chain.states[path], self._policy[path])

    def respond(self, shocks: Any, *, degree: int = 7) -> Series:
        """As `simulate`, along your own path of states, with the policy carried there by `interpolate`."""
        shocks = as_array("shocks", shocks, self.chain.dtype)
        return self._path(shocks, interpolate(self.chain, self._policy, shocks, degree=degree))

    @staticmethod
    def sample_moments(series: Series, burn_in: int = 0) -> BusinessCycle:
        """Business-cycle moments of a result of `simulate` or `respond`, without its first periods."""
        logs = _logs(series)[:, whole("burn_in", burn_in, 0) :]
        if logs.shape[1] < 2:
            raise ValueError(
                f"burn_in={burn_in} leaves fewer than two periods: lower it, or simulate for longer."
            )
        deviations, count = logs - logs.mean(1, keepdims=True), logs.shape[1]
        cov, autocov = dot(deviations, deviations.T), dot(deviations[:, 1:], deviations[:, :-1].T)
        return _summarize(sorted(series), logs.mean(1), cov / count, autocov / count)
