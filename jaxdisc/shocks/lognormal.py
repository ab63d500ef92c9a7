"""The lognormal shock."""

import math
from collections.abc import Iterable
from typing import Any

from jax import Array

from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import Rule, as_scalars, finite, positive
from jaxdisc.shocks.shock import STANDARD_NORMAL, Shock, normal_tails

_LOG_FLOOR = -60.0


class LogNormal(Shock):
    """The shock `exp(log_mean + log_std * e)`, with `e` standard normal. It is positive and skewed right.

    Below zero, a row's prior is `exp(-60)` and falling rather than zero. So a move that the shock rules
    out gets weight only where a coarse grid leaves no other way to match the moments.

    Example:
        >>> print(f"{jd.LogNormal(log_std=0.5).mean:.4f}")
        1.1331
    """

    data = ("log_std", "log_mean")
    has_tails = _portable = True

    def __init__(self, *, log_std: Any, log_mean: Any = 0.0) -> None:
        self.log_std, self.log_mean = as_scalars(log_std=log_std, log_mean=log_mean)
        self.check()

    def rules(self) -> Iterable[Rule]:
        return positive("log_std", self.log_std), finite("log_mean", self.log_mean)

    @property
    def mean(self) -> Array:  # type: ignore[override]
        """The mean of the shock."""
        return xp.exp(self.log_mean + self.log_std**2 / 2)

    @property
    def _spread(self) -> Array:
        """The standard deviation over the mean."""
        return xp.sqrt(xp.expm1(self.log_std**2))

    @property
    def std(self) -> Array:  # type: ignore[override]
        """The standard deviation of the shock."""
        return self.mean * self._spread

    def lowest(self) -> Array:
        return -1 / self._spread

    def _normal(self, z: Array) -> tuple[Array, Array, Array]:
        """Whether `z` is in the support, the log of the shock over its mean, and the normal behind it."""
        inside = self._spread * z > -1
        log_ratio = xp.log1p(xp.where(inside, self._spread * z, 0))
        return inside, log_ratio, log_ratio / self.log_std + self.log_std / 2

    def log_density(self, z: Array) -> Array:
        inside, log_ratio, normal = self._normal(z)
        density = STANDARD_NORMAL.log_density(normal) - log_ratio + xp.log(self._spread / self.log_std)
        return xp.logaddexp(xp.where(inside, density, -xp.inf), _LOG_FLOOR - z**2 / 2)

    def standard_moments(self, count: int) -> list[Any]:
        # A central moment is a polynomial in the squared spread with whole coefficients, whose low
        # powers cancel exactly. Expanding it keeps small shocks accurate.
        def moment(order: int) -> Any:
            def coefficient(power: int) -> int:
                return sum(
                    (-1) ** (order - k) * math.comb(order, k) * math.comb(math.comb(k, 2), power)
                    for k in range(order + 1)
                )

            powers = range((order + 1) // 2, math.comb(order, 2) + 1)
            return sum(float(coefficient(power)) * self._spread ** (2 * power - order) for power in powers)

        return [0.0, 1.0, *map(moment, range(3, count + 1))][:count]

    def tails(self, z: Array) -> tuple[Array, Array]:
        inside, _, normal = self._normal(z)
        below, above = normal_tails(normal)
        return xp.where(inside, below, 0), xp.where(inside, above, 1)

    def _below(self, z: Array) -> tuple[Array, Array]:
        inside, _, normal = self._normal(z)
        mass = self.tails(z)[0]
        return mass, (xp.where(inside, normal_tails(normal - self.log_std)[0], 0) - mass) / self._spread
