"""Gabaix's model of variable rare disasters."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdisc.base.checks import Rule, as_array, as_scalars, finite
from jaxdisc.base.tree import Parameters
from jaxdisc.chain.chain import Chain, require_chain
from jaxdisc.chain.valuation import finite_price, price
from jaxdisc.models.interpolation import interpolate
from jaxdisc.processes.resilience import Resilience

_REMEDY = "Raise time_preference, or lower dividend_growth or the resilience"


class RareDisasters(Parameters):
    """A stock whose resilience `H` to disasters varies over time.

    The cum-dividend price-dividend ratio solves `V = 1 + exp(dividend_growth - delta) (1 + H) E[V']`, with
    `delta = time_preference + gamma * growth`. The defaults are an annual calibration.

    Args:
        time_preference: The rate of time preference.
        gamma: The relative risk aversion.
        growth: The growth rate of consumption between disasters.
        dividend_growth: That of dividends.

    Example:
        >>> model, process = jd.models.RareDisasters(), jd.Resilience()
        >>> chain = jd.maxent(process, 15)
        >>> bool(jnp.allclose(model.price_dividend(chain), model.closed_form(process, chain.states), rtol=1e-10))
        True
    """

    data = ("time_preference", "gamma", "growth", "dividend_growth")

    def __init__(
        self,
        *,
        time_preference: Any = 0.0657,
        gamma: Any = 4.0,
        growth: Any = 0.025,
        dividend_growth: Any = 0.025,
    ) -> None:
        values = as_scalars(
            time_preference=time_preference, gamma=gamma, growth=growth, dividend_growth=dividend_growth
        )
        self.time_preference, self.gamma, self.growth, self.dividend_growth = values
        self.check()

    def rules(self) -> Iterable[Rule]:
        return [finite(name, getattr(self, name)) for name in self.data]

    def _discount(self, dtype: Any) -> Array:
        return jnp.exp(
            jnp.asarray(self.dividend_growth - self.time_preference - self.gamma * self.growth, dtype)
        )

    def price_dividend(self, chain: Chain, at: Any = None, *, degree: int = 7) -> Array:
        """The ratio at each state of a chain whose first variable is `H`, or at other points by `interpolate`."""
        resilience = require_chain(chain).states.reshape(chain.n_states, -1)[:, 0]
        ones = jnp.ones_like(resilience)
        ratio = price(chain, ones, self._discount(chain.dtype) * (1 + resilience), ones, _REMEDY)
        return ratio if at is None else interpolate(chain, ratio, at, degree=degree)

    def closed_form(self, process: Resilience, at: Any) -> Array:
        """The true ratio, which is linear in `H`."""
        if not isinstance(process, Resilience):
            raise TypeError(f"process={process!r} has no such solution: pass a jd.Resilience.")
        discount = self._discount(process.dtype)
        factor = discount * (1 + process.center)
        slope = discount / (1 - factor * jnp.exp(-process.phi))
        ratio = (1 + slope * (as_array("at", at, process.dtype) - process.center)) / (1 - factor)
        return finite_price(ratio, factor < 1, _REMEDY)
