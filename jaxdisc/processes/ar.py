"""The AR(p) and the ARMA(p, q), with any shock.

Both become a `LinearSystem` in companion form. It has one axis with a shock, and every other axis is a lag, which
shifts exactly on the grid. The ARMA is a moving sum of an AR(p), so it has the same dynamics and differs in the map
from the axes to the user's state. Read `AR` first.
"""

from collections.abc import Iterable
from typing import ClassVar

from jax import Array

from jaxdisc.base.arrays import to_device, xp
from jaxdisc.base.checks import (
    Rule,
    as_array,
    as_scalar,
    as_vector,
    enforce,
    finite,
    float_dtype,
    location,
    stays_on_device,
)
from jaxdisc.base.linalg import companion, spectral_radius
from jaxdisc.base.programs import always, program
from jaxdisc.base.tree import in_numpy
from jaxdisc.base.types import Numbers
from jaxdisc.inputs.fitted import read_ar, read_arma
from jaxdisc.inputs.series import read_sample
from jaxdisc.processes.least_squares import least_squares
from jaxdisc.processes.linear import LinearProcess, LinearSystem, lag_axes, stationarity
from jaxdisc.processes.markov import Axis
from jaxdisc.processes.shocks import GaussianMixture, Normal, Shock, require_shock

# --- The AR(p) ---


@program(host=always)
def _radius(coefs: Array) -> Array:
    """The largest modulus of a root."""
    if len(coefs) == 1:
        return xp.abs(coefs[0])
    return spectral_radius(companion(coefs[:, None, None]))


@program(host=in_numpy)
def _mean_from(process: "AR", intercept: Array) -> Array:
    """The unconditional mean that this intercept implies."""
    return (intercept + process._drift) / (1 - process.coefs.sum())


class AR(LinearProcess):
    """`x[t] = intercept + coefs[0] * x[t-1] + ... + coefs[p-1] * x[t-p] + shock`.

    The state is `(x[t], ..., x[t-p+1])`, and each lag is an exact shift on the grid.

    Args:
        coefs: The `p` coefficients.
        shock: A `Normal`, `GaussianMixture`, `StudentT`, `LogNormal`, or your own `Shock`.
        mean: The unconditional mean, the shock's own mean included.
        intercept: The constant term, in place of `mean`. The default is zero, so the mean of the shock
            moves the mean of the process.

    Examples:
        >>> process = jd.AR(coefs=[0.5], shock=jd.Normal(std=1, mean=0.2))
        >>> print(process.mean)
        0.4
    """

    data: ClassVar[tuple[str, ...]] = ("coefs", "shock", "mean")

    def __init__(
        self, *, coefs: Numbers, shock: Shock, mean: Numbers | None = None, intercept: Numbers | None = None
    ) -> None:
        level_name, level = location(mean, intercept)
        dtype = float_dtype(coefs, require_shock("shock", shock), level)
        self.coefs = as_vector("coefs", coefs, dtype)
        self.shock = shock.astype(dtype)
        if self.coefs.ndim != 1 or not self.coefs.size:
            raise ValueError(f"coefs has shape {self.coefs.shape}: pass one number per lag, or use jd.VAR.")
        # An intercept stands in for the mean until the coefficients are known to be stationary.
        self.mean = as_scalar(level_name, level, dtype)
        enforce([finite(level_name, self.mean)])
        self.check()
        if mean is None:
            self.mean = to_device(_mean_from(self, self.mean))

    @classmethod
    @stays_on_device
    def fit(cls, data: object, lags: int = 1, *, bandwidth: Numbers | None = None) -> "AR":
        """Fit a series by least squares, with a kernel estimate of the residuals as the shock.

        Args:
            data: A list, an array, or a column of pandas or polars. Dates order it; without them the oldest is first.
            lags: The number of lags.
            bandwidth: The kernel's width, in standard deviations of the residuals. The default is Silverman's rule.
        """
        coefs, intercept, _, residuals, _ = least_squares(read_sample("data", data), lags)
        shock = GaussianMixture.from_sample(residuals, bandwidth=bandwidth)
        return cls(coefs=coefs[:, 0, 0], shock=shock, intercept=intercept[0])

    @classmethod
    def from_statsmodels(cls, result: object) -> "AR":
        """The process that statsmodels estimated, with a normal shock.

        Args:
            result: A fitted `AutoReg`, `ARIMA` or `SARIMAX` with no moving average. Lags may be skipped or seasonal.
        """
        found = read_ar(result)
        shock = Normal(std=found.pop("std"))
        return cls(shock=shock, **found)

    def rules(self) -> Iterable[Rule]:
        yield finite("coefs", self.coefs)
        yield stationarity(_radius(self.coefs), self.coefs)
        yield from self.shock.rules()
        yield finite("mean", self.mean)

    def moment_rules(self, count: int) -> Iterable[Rule]:
        return self.shock.moment_rules(count)

    @property
    def _drift(self) -> Array:
        """What the shock's mean adds in each period."""
        return self.shock.mean

    @property
    def intercept(self) -> Array:
        """The constant term."""
        return self.mean * (1 - self.coefs.sum()) - self._drift

    @property
    def axes(self) -> tuple[Axis, ...]:
        return lag_axes((1,) * self.coefs.shape[-1])

    @property
    def gaussian(self) -> bool:
        return isinstance(self.shock, Normal)

    @property
    def has_tails(self) -> bool:
        return self.shock.has_tails

    def system(self) -> LinearSystem:
        lags = len(self.coefs)
        mean = xp.full(lags, self.mean, self.dtype)
        transform = self.shock.std * xp.eye(lags, dtype=self.dtype)
        coefs = companion(self.coefs[:, None, None])
        return LinearSystem(coefs, mean, transform, self.shock, self.axes, scalar=lags == 1)


# --- The ARMA(p, q) ---


class ARMA(AR):
    """`x[t] = intercept + coefs[0] * x[t-1] + ... + e[t] + ma[0] * e[t-1] + ...`, where `e` is the shock.

    It is a moving sum, `x[t] - mean = u[t] + ma[0] * u[t-1] + ...`, of the autoregression `u` that has the same
    `coefs`. The state is `(x[t], u[t-1], u[t-2], ...)`, with `max(p, q + 1)` columns. Each lag is an exact shift on the
    grid, so the moving average adds no error.

    Args:
        coefs: The `p` autoregressive coefficients. There may be none.
        ma: The `q` moving-average coefficients.
        shock: Any shock.
        mean: The unconditional mean, the shock's own mean included.
        intercept: The constant term, in place of `mean`.

    Examples:
        >>> chain = jd.maxent(jd.ARMA(coefs=[0.5], ma=[0.5], shock=jd.Normal(std=3)), 5)
        >>> print(f"{chain.cov()[0, 0]:.8f}")
        21.00000000
    """

    data = (*AR.data, "ma")

    def __init__(
        self,
        *,
        coefs: Numbers,
        ma: Numbers,
        shock: Shock,
        mean: Numbers | None = None,
        intercept: Numbers | None = None,
    ) -> None:
        dtype = float_dtype(coefs, ma, shock, mean, intercept)
        self.ma = as_vector("ma", ma, dtype)
        coefs = as_array("coefs", coefs, dtype)
        if self.ma.ndim != 1:
            raise ValueError(f"ma has shape {self.ma.shape}: pass one number per lag of the shock.")
        if not coefs.size:
            coefs = xp.zeros(1, dtype)
        super().__init__(coefs=coefs, shock=shock, mean=mean, intercept=intercept)

    @classmethod
    def fit(cls, data: object, lags: int = 1, *, bandwidth: Numbers | None = None) -> AR:
        """Raise `TypeError`, because an ARMA cannot be fitted by least squares. Use `from_statsmodels` instead.

        Args:
            data: Not used.
            lags: Not used.
            bandwidth: Not used.
        """
        raise TypeError(
            "ARMA has no fit: estimate it with statsmodels' ARIMA, and use jd.ARMA.from_statsmodels."
        )

    @classmethod
    def from_statsmodels(cls, result: object) -> "ARMA":
        """The process that statsmodels estimated, with a normal shock.

        Args:
            result: A fitted `ARIMA`, `SARIMAX` or `AutoReg`. Lags may be skipped or seasonal.
        """
        found = read_arma(result)
        shock = Normal(std=found.pop("std"))
        return cls(shock=shock, **found)

    def rules(self) -> Iterable[Rule]:
        return *super().rules(), finite("ma", self.ma)

    @property
    def _drift(self) -> Array:
        return self.shock.mean * (1 + self.ma.sum())

    @property
    def axes(self) -> tuple[Axis, ...]:
        lags = self.coefs.shape[-1]
        size = max(lags, self.ma.shape[-1] + 1)
        first, *rest = lag_axes((1,) * size)
        # Lags that only the moving average needs do not move `u`.
        return first._replace(parents=tuple(range(lags))), *rest

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        """The names of the state variables."""
        return "x", *(f"u[-{lag}]" for lag in range(1, len(self.axes)))

    def accepts_axis_points(self) -> bool:
        return False

    def system(self) -> LinearSystem:
        size = len(self.axes)
        identity = xp.eye(size, dtype=self.dtype)
        padded = xp.pad(self.coefs, (0, size - len(self.coefs)))
        coefs = companion(padded[:, None, None])
        # The first row is `(0, ma[0], ma[1], ...)`, which adds the lags of `u` to `x`. The other rows are zero.
        moving_sum = xp.pad(self.ma[None], ((0, size - 1), (1, size - 1 - len(self.ma))))
        transform = self.shock.std * (identity + moving_sum)
        return LinearSystem(coefs, self.mean * identity[0], transform, self.shock, self.axes, scalar=False)
