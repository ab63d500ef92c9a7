"""Two asset-pricing models whose true solutions are known, so that they show how good a chain is.

On a chain, each model's price-dividend ratio solves a linear system with one equation for each state. That is its
`price_dividend`, and its `closed_form` is the ratio under the continuous process.

`LucasTree` has the series of Burnside (1998) for Gaussian shocks, and that of Tsionas (2003) for others.
`RareDisasters` is Gabaix's model of variable rare disasters, whose ratio is linear in the state.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.checks import Rule, as_array, as_scalars, finite, positive, whole
from jaxdisc.base.linalg import dot, solve
from jaxdisc.base.tree import Parameters
from jaxdisc.base.types import DType, Numbers
from jaxdisc.chain.chain import Chain, require_chain
from jaxdisc.chain.valuation import finite_price, price
from jaxdisc.methods.distribution import Distribution
from jaxdisc.models.interpolation import chebyshev_basis, chebyshev_nodes, interpolate
from jaxdisc.processes.linear import LinearProcess, LinearSystem
from jaxdisc.processes.markov import MarkovProcess
from jaxdisc.processes.resilience import Resilience

# --- The Lucas tree ---

_LUCAS_REMEDY = "Lower beta, the persistence or the variance of growth, or bring gamma closer to 1"
_system_of = jax.jit(lambda process: process.system())


class LucasTree(Parameters):
    """A claim to dividends, priced by an agent with constant relative risk aversion.

    The price-dividend ratio solves `V = beta E[exp(d' - gamma c') (V' + 1)]`, where `c` and `d` are the log
    growth of consumption and of dividends. An infinite price is an error, or NaN under tracing.

    Args:
        beta: The discount factor.
        gamma: The relative risk aversion.
        consumption: Which state variable is `c`.
        dividend: Which state variable is `d`. By default the tree pays aggregate consumption.

    Examples:
        >>> growth = jd.AR1(rho=0.49, unconditional_std=0.029, mean=0.018)
        >>> tree = jd.models.LucasTree(beta=0.95, gamma=2)
        >>> on_chain, true = tree.price_dividend(jd.maxent(growth, 9), at=0.03), tree.closed_form(growth, 0.03)
        >>> print(f"{on_chain:.5f} {true:.5f}")
        14.01864 14.01864
    """

    data = ("beta", "gamma")
    static = ("consumption", "dividend")

    def __init__(
        self, *, beta: Numbers, gamma: Numbers, consumption: int = 0, dividend: int | None = None
    ) -> None:
        self.beta, self.gamma = as_scalars(beta=beta, gamma=gamma)
        self.consumption = whole("consumption", consumption, 0)
        self.dividend = self.consumption if dividend is None else whole("dividend", dividend, 0)
        self.check()

    def rules(self) -> Iterable[Rule]:
        return positive("beta", self.beta), finite("gamma", self.gamma)

    def _exponent(self, states: Array) -> Array:
        """`d - gamma c`, for states along the last axis."""
        if max(self.consumption, self.dividend) >= states.shape[-1]:
            raise ValueError(
                f"consumption={self.consumption} and dividend={self.dividend} must name state variables, and "
                f"there are {states.shape[-1]}, counted from 0."
            )
        exponent = states[..., self.dividend] - self.gamma * states[..., self.consumption]
        return exponent.astype(states.dtype)

    def price_dividend(self, chain: Chain, at: Numbers | None = None, *, degree: int = 7) -> Array:
        """The price-dividend ratio on a chain.

        Args:
            chain: A chain whose variables include the log growth of consumption and of dividends.
            at: Points to which the ratio is carried by `interpolate`. By default it is given at each state.
            degree: The degree of that interpolation.
        """
        states = require_chain(chain).states.reshape(chain.n_states, -1)
        discount = (self.beta * jnp.exp(self._exponent(states))).astype(chain.dtype)
        ratio = price(chain, chain.expect(discount), jnp.ones_like(discount), discount, _LUCAS_REMEDY)
        return ratio if at is None else interpolate(chain, ratio, at, degree=degree)

    @staticmethod
    def _linear(process: MarkovProcess) -> LinearSystem:
        """The process's linear system, or an error if it has none or has regimes."""
        if not isinstance(process, LinearProcess) or any(axis.size for axis in process.axes):
            raise TypeError(f"process={process!r} has no such solution: pass an AR1, an AR or a VAR.")
        return _system_of(process)

    def closed_form(self, process: LinearProcess, at: Numbers, *, terms: int = 4000) -> Array:
        """The true ratio, by Burnside's series or Tsionas's.

        Args:
            process: A Gaussian VAR, or an AR with any shock that has a moment generating function.
            at: The points at which to give the ratio, one per row.
            terms: How many terms to add up. After them the series is geometric to high accuracy, and its tail is
                summed as such.
        """
        system = self._linear(process)
        points = as_array("at", at, system.dtype)
        if system.scalar:
            points = points[..., None]
        if points.shape[-1:] != system.mean.shape:
            raise ValueError(
                f"at has shape {points.shape}: pass points of {len(system.mean)} variables, one per row."
            )
        rows = points.reshape(-1, len(system.mean))
        ratio, converges = self._series(system, rows, whole("terms", terms, 1))
        return finite_price(ratio.reshape(points.shape[:-1]), converges, _LUCAS_REMEDY)

    @partial(jax.jit, static_argnums=3)
    def _series(self, system: LinearSystem, points: Array, terms: int) -> tuple[Array, Array]:
        """The ratio at points `(M, K)`, and whether its series converges.

        Term `h` is the value of the dividend `h` periods ahead. Its log is linear in the system's own coordinates `y`.
        """
        shock = system.shock
        first_loading = self._exponent(system.transform.T)
        drift = jnp.log(self.beta) + self._exponent(system.mean)

        def log_growth(loading: Array) -> Array:
            """The log of a term's ratio to the last, given its exposure to the shocks."""
            exposure = dot(system._shock_cov(), loading)[: system.size]
            t = exposure / jnp.where(shock.std > 0, shock.std, 1)
            return drift + (shock.log_mgf(t) - t * shock.mean).sum()

        def extend(loading: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            slope = dot(loading, system.coefs)
            return first_loading + slope, (log_growth(loading), slope)

        _, (growths, slopes) = loops.scan(extend, first_loading, None, terms)
        # The loadings tend to a limit, and so the terms come to grow at a constant rate.
        identity = jnp.eye(len(first_loading), dtype=first_loading.dtype)
        limit = solve(identity - system.coefs.T, first_loading)
        rate = log_growth(limit)
        y = solve(system.axes_in_units, (points - system.mean[None]).T)
        series = jnp.exp(jnp.cumsum(growths)[:, None] + dot(slopes, y)).sum(0)
        tail = jnp.exp(growths.sum() + dot(limit - first_loading, y)) / jnp.expm1(-rate)
        return series + tail, rate < 0

    def projection(
        self, process: LinearProcess, at: Numbers, *, n: int = 9, span: float | None = None, nodes: int = 21
    ) -> Array:
        """The ratio for an AR(1) by Chebyshev collocation, a baseline that uses no chain.

        Args:
            process: An AR(1) whose shock is normal or a mixture.
            at: The points at which to give the ratio.
            n: The number of polynomials.
            span: The half-width of their interval, in standard deviations. The default is `sqrt(n - 1)`.
            nodes: The number of Gaussian quadrature nodes for the shock.
        """
        system = self._linear(process)
        n = whole("n", n, 2)
        if len(system.mean) > 1:
            raise TypeError(
                f"process={process!r} has several state variables: the projection takes an AR(1)."
            )
        # This raises an error if the true price is infinite, which the collocation would not notice.
        self.closed_form(process, system.mean[0] if system.scalar else system.mean, terms=1)

        half_width = system.std[0] * system.transform[0, 0] * ((n - 1) ** 0.5 if span is None else span)
        shock: Any = system.shock.astype(system.dtype)
        shocks, weights, _ = Distribution.gaussian_quadrature(shock, nodes)
        shocks = (shocks - system.shock.mean) / system.shock.std * system.transform[0, 0]

        # Positions run over [-1, 1]. `ahead` has a row for each node and a column for each shock.
        now = chebyshev_nodes(n, system.dtype)
        ahead = system.coefs[0, 0] * now[:, None] + shocks[None] / half_width
        growth_ahead = system.mean[0] + half_width * ahead
        discount = self.beta * weights[None] * jnp.exp(self._exponent(growth_ahead[..., None]))

        # At each node, `V - E[discount V'] = E[discount]`, which is linear in the polynomials' coefficients.
        equations = chebyshev_basis(now, n) - (discount[..., None] * chebyshev_basis(ahead, n)).sum(1)
        positions = (as_array("at", at, system.dtype) - system.mean[0]) / half_width
        coefficients = solve(equations, discount.sum(1))
        return dot(chebyshev_basis(positions, n), coefficients)


# --- Variable rare disasters ---

_DISASTER_REMEDY = "Raise time_preference, or lower dividend_growth or the resilience"


class RareDisasters(Parameters):
    """A stock whose resilience `H` to disasters varies over time.

    The cum-dividend price-dividend ratio solves `V = 1 + exp(dividend_growth - delta) (1 + H) E[V']`, with
    `delta = time_preference + gamma * growth`. The defaults are an annual calibration.

    Args:
        time_preference: The rate of time preference.
        gamma: The relative risk aversion.
        growth: The growth rate of consumption between disasters.
        dividend_growth: The growth rate of dividends between disasters.

    Examples:
        >>> model, process = jd.models.RareDisasters(), jd.Resilience()
        >>> chain = jd.maxent(process, 15)
        >>> bool(jnp.allclose(model.price_dividend(chain), model.closed_form(process, chain.states), rtol=1e-10))
        True
    """

    data = ("time_preference", "gamma", "growth", "dividend_growth")

    def __init__(
        self,
        *,
        time_preference: Numbers = 0.0657,
        gamma: Numbers = 4.0,
        growth: Numbers = 0.025,
        dividend_growth: Numbers = 0.025,
    ) -> None:
        values = as_scalars(
            time_preference=time_preference, gamma=gamma, growth=growth, dividend_growth=dividend_growth
        )
        self.time_preference, self.gamma, self.growth, self.dividend_growth = values
        self.check()

    def rules(self) -> Iterable[Rule]:
        return [finite(name, getattr(self, name)) for name in self.data]

    def _discount(self, dtype: DType) -> Array:
        """`exp(dividend_growth - delta)`."""
        exponent = self.dividend_growth - self.time_preference - self.gamma * self.growth
        return jnp.exp(jnp.asarray(exponent, dtype))

    def price_dividend(self, chain: Chain, at: Numbers | None = None, *, degree: int = 7) -> Array:
        """The price-dividend ratio on a chain.

        Args:
            chain: A chain whose first variable is `H`.
            at: Points to which the ratio is carried by `interpolate`. By default it is given at each state.
            degree: The degree of that interpolation.
        """
        resilience = require_chain(chain).states.reshape(chain.n_states, -1)[:, 0]
        ones = jnp.ones_like(resilience)
        discount = self._discount(chain.dtype) * (1 + resilience)
        ratio = price(chain, ones, discount, ones, _DISASTER_REMEDY)
        return ratio if at is None else interpolate(chain, ratio, at, degree=degree)

    def closed_form(self, process: Resilience, at: Numbers) -> Array:
        """The true ratio, which is linear in `H`.

        Args:
            process: The process of the resilience.
            at: The values of `H` at which to give the ratio.
        """
        if not isinstance(process, Resilience):
            raise TypeError(f"process={process!r} has no such solution: pass a jd.Resilience.")
        discount = self._discount(process.dtype)
        factor = discount * (1 + process.center)
        slope = discount / (1 - factor * jnp.exp(-process.phi))
        deviation = as_array("at", at, process.dtype) - process.center
        ratio = (1 + slope * deviation) / (1 - factor)
        return finite_price(ratio, factor < 1, _DISASTER_REMEDY)
