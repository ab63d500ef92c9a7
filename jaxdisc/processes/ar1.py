"""The Gaussian AR(1)."""

from collections.abc import Iterable
from typing import Any

from jax import Array

from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import Rule, as_scalars, enforce, finite, inside_unit, location, not_negative
from jaxdisc.processes.linear import LinearProcess, LinearSystem
from jaxdisc.shocks.shock import STANDARD_NORMAL


class AR1(LinearProcess):
    """`x' = intercept + rho * x + sigma * e`, with `e` standard normal.

    Args:
        rho: The persistence, strictly between -1 and 1.
        sigma: The standard deviation of the innovation. Zero switches the shock off.
        unconditional_std: The standard deviation of `x` itself, in place of `sigma`.
        mean: The unconditional mean. The default is zero.
        intercept: The constant term, in place of `mean`.

    Example:
        >>> jd.AR1(rho=0.6, unconditional_std=1, intercept=2)
        AR1(rho=0.6, sigma=0.8, mean=5)
    """

    data = ("rho", "sigma", "mean")

    def __init__(
        self,
        *,
        rho: Any,
        sigma: Any = None,
        unconditional_std: Any = None,
        mean: Any = None,
        intercept: Any = None,
    ) -> None:
        if (sigma is None) == (unconditional_std is None):
            raise ValueError(
                "Pass exactly one of sigma= (the innovation's standard deviation) and unconditional_std= "
                f"(that of the process); got sigma={sigma!r} and unconditional_std={unconditional_std!r}."
            )
        spread, scale = ("unconditional_std", unconditional_std) if sigma is None else ("sigma", sigma)
        place, level = location(mean, intercept)
        self.rho, scale, level = as_scalars(**{"rho": rho, spread: scale, place: level})
        enforce([inside_unit("rho", self.rho), not_negative(spread, scale), finite(place, level)])
        self.sigma = scale * ((1 - self.rho) * (1 + self.rho)) ** 0.5 if sigma is None else scale
        self.mean = level if intercept is None else level / (1 - self.rho)

    def rules(self) -> Iterable[Rule]:
        return inside_unit("rho", self.rho), not_negative("sigma", self.sigma), finite("mean", self.mean)

    @property
    def intercept(self) -> Array:
        """The constant term."""
        return self.mean * (1 - self.rho)

    @property
    def unconditional_std(self) -> Array:
        """The standard deviation of the process."""
        return self.sigma / ((1 - self.rho) * (1 + self.rho)) ** 0.5

    def system(self) -> LinearSystem:
        rho, sigma, mean = (xp.full((1, 1), x, self.dtype) for x in (self.rho, self.sigma, self.mean))
        return LinearSystem(rho, mean[0], sigma, STANDARD_NORMAL, self.axes, True)
