"""The Gaussian AR(1), the simplest family.

    x' - mean = rho * (x - mean) + sigma * e

Methods see it as a `LinearSystem` with the one axis `(x - mean) / sigma`. So this file only reads and checks the
parameters, in each of the forms in which users have them.
"""

from collections.abc import Iterable

from jax import Array

from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import (
    Rule,
    as_scalars,
    enforce,
    finite,
    inside_unit,
    location,
    not_negative,
    positive,
    stays_on_device,
)
from jaxdisc.base.powers import checked_step
from jaxdisc.base.types import Numbers
from jaxdisc.inputs.fitted import read_ar
from jaxdisc.inputs.series import read_sample
from jaxdisc.processes.least_squares import least_squares
from jaxdisc.processes.linear import LinearProcess, LinearSystem
from jaxdisc.processes.shocks import STANDARD_NORMAL
from jaxdisc.processes.steps import ar1_at_step, ar1_of_diffusion


class AR1(LinearProcess):
    """`x' = intercept + rho * x + sigma * e`, with `e` standard normal.

    Args:
        rho: The persistence, strictly between -1 and 1.
        sigma: The standard deviation of the innovation. Zero switches the shock off.
        unconditional_std: The standard deviation of `x` itself, in place of `sigma`.
        mean: The unconditional mean. The default is zero.
        intercept: The constant term, in place of `mean`.

    Examples:
        >>> jd.AR1(rho=0.6, unconditional_std=1, intercept=2)
        AR1(rho=0.6, sigma=0.8, mean=5)
    """

    data = ("rho", "sigma", "mean")

    def __init__(
        self,
        *,
        rho: Numbers,
        sigma: Numbers | None = None,
        unconditional_std: Numbers | None = None,
        mean: Numbers | None = None,
        intercept: Numbers | None = None,
    ) -> None:
        if (sigma is None) == (unconditional_std is None):
            raise ValueError(
                "Pass exactly one of sigma= (the innovation's standard deviation) and unconditional_std= "
                f"(that of the process); got sigma={sigma!r} and unconditional_std={unconditional_std!r}."
            )
        # Each of `scale` and `level` can be given in two ways, and an error names the one that was used.
        if sigma is None:
            scale_name, scale = "unconditional_std", unconditional_std
        else:
            scale_name, scale = "sigma", sigma
        level_name, level = location(mean, intercept)
        self.rho, scale, level = as_scalars(**{"rho": rho, scale_name: scale, level_name: level})
        enforce([inside_unit("rho", self.rho), not_negative(scale_name, scale), finite(level_name, level)])
        self.sigma = scale * ((1 - self.rho) * (1 + self.rho)) ** 0.5 if sigma is None else scale
        self.mean = level if intercept is None else level / (1 - self.rho)

    @classmethod
    @stays_on_device
    def fit(cls, data: object) -> "AR1":
        """Fit one series by least squares with an intercept, as `VAR.fit` does several.

        Args:
            data: A list, an array, or a column of pandas or polars. Dates order it; without them the oldest is first.
        """
        found = least_squares(read_sample("data", data), 1)
        return cls(rho=found.coefs[0, 0, 0], sigma=found.cov[0, 0] ** 0.5, intercept=found.intercept[0])

    @classmethod
    def from_statsmodels(cls, result: object) -> "AR1":
        """The process that statsmodels estimated.

        Args:
            result: A fitted `AutoReg`, `ARIMA` or `SARIMAX` with one lag and no moving average.
        """
        found = read_ar(result)
        if len(found["coefs"]) > 1:
            raise ValueError(f"result has {len(found['coefs'])} lags: use jd.AR.from_statsmodels.")
        return cls(rho=found["coefs"][0], sigma=found["std"], intercept=found["intercept"])

    @classmethod
    def from_ornstein_uhlenbeck(cls, *, kappa: Numbers, theta: Numbers, sigma: Numbers, dt: Numbers) -> "AR1":
        """The exact law of `dx = kappa (theta - x) dt + sigma dW`, seen at intervals of `dt`.

        Args:
            kappa: The speed of mean reversion. The persistence is `exp(-kappa dt)`.
            theta: The mean.
            sigma: The volatility for a unit of time.
            dt: The length of a period, in that unit.

        Examples:
            >>> jd.AR1.from_ornstein_uhlenbeck(kappa=0.5, theta=0.03, sigma=0.02, dt=0.25)
            AR1(rho=0.8824969, sigma=0.0094063642, mean=0.03)
        """
        kappa, theta, sigma, dt = as_scalars(kappa=kappa, theta=theta, sigma=sigma, dt=dt)
        enforce(
            [
                positive("kappa", kappa),
                finite("theta", theta),
                not_negative("sigma", sigma),
                positive("dt", dt),
            ]
        )
        rho, std = ar1_of_diffusion(kappa, sigma, dt)
        return cls(rho=rho, sigma=std, mean=theta)

    def at_step(self, step: Numbers) -> "AR1":
        """The same process seen every `step` periods. Its mean and its unconditional variance are unchanged.

        It describes values at points in time, and not averages over a period. A negative `rho` has no even root, so
        that is an error.

        Args:
            step: The new period's length in old periods. `0.25` turns years into quarters, and `4` turns them back.

        Examples:
            >>> jd.AR1(rho=0.9, sigma=0.2).at_step(0.25)
            AR1(rho=0.97400375, sigma=0.10393996, mean=0)
        """
        value, fraction = checked_step(step, self.dtype)
        rho, sigma = ar1_at_step(fraction, value, self.rho, self.sigma)
        return self._remade(AR1, rho=rho, sigma=sigma, mean=self.mean)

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
        return LinearSystem(rho, mean[0], sigma, STANDARD_NORMAL, self.axes, scalar=True)
