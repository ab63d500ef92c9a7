"""Student's t shock."""

import math
from collections.abc import Iterable
from typing import Any

from jax import Array

from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import Rule, as_scalars, finite, not_negative
from jaxdisc.shocks.shock import Shock


class StudentT(Shock):
    """A shock with Student's t law. Only its moments of order below `df` exist.

    Args:
        df: The degrees of freedom, above 2.
        std: Its standard deviation, which is larger than the usual scale parameter.
        mean: Its mean.

    Example:
        >>> print(jd.StudentT(df=6, std=0.1).kurtosis)
        6.0
    """

    data = ("df", "std", "mean")
    _portable = True

    def __init__(self, *, df: Any, std: Any, mean: Any = 0.0) -> None:
        self.df, self.std, self.mean = as_scalars(df=df, std=std, mean=mean)
        self.check()

    def rules(self) -> Iterable[Rule]:
        yield from (finite("df", self.df), *self.moment_rules(2))
        yield from (not_negative("std", self.std), finite("mean", self.mean))

    def moment_rules(self, count: int) -> Iterable[Rule]:
        remedy = (
            f"is too low: moment {count} of a t law does not exist unless df is above {count}. "
            "Raise df, or match fewer moments"
        )
        return (Rule(self.df > count, "df", self.df, remedy),)

    def log_density(self, z: Array) -> Array:
        df = xp.asarray(self.df, z.dtype)
        constant = xp.gammaln((df + 1) / 2) - xp.gammaln(df / 2) - xp.log(math.pi * (df - 2)) / 2
        return constant - (df + 1) / 2 * xp.log1p(z**2 / (df - 2))

    def standard_moments(self, count: int) -> list[Any]:
        moments: list[Any] = [0.0, 1.0]
        even: Any = 1.0
        for order in range(3, count + 1):
            gap = xp.where(self.df > order, self.df - order, xp.nan)
            even = even if order % 2 else even * (order - 1) * (self.df - 2) / gap
            moments.append(0 * gap if order % 2 else even)
        return moments[:count]

    def reach(self) -> tuple[Any, Any]:
        return (1 + 4 / (self.df - 1),) * 2
