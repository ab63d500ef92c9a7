"""The ARMA(p, q) with any shock."""

from collections.abc import Iterable
from typing import Any

from jax import Array

from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import Rule, as_array, as_vector, finite, float_dtype
from jaxdisc.base.linalg import companion
from jaxdisc.inputs.fitted import read_arma
from jaxdisc.processes.ar import AR
from jaxdisc.processes.lags import lag_axes
from jaxdisc.processes.linear import LinearSystem
from jaxdisc.processes.markov import Axis
from jaxdisc.shocks.shock import Normal, Shock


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

    Example:
        >>> chain = jd.maxent(jd.ARMA(coefs=[0.5], ma=[0.5], shock=jd.Normal(std=3)), 5)
        >>> print(f"{chain.cov()[0, 0]:.8f}")
        21.00000000
    """

    data = (*AR.data, "ma")

    def __init__(self, *, coefs: Any, ma: Any, shock: Shock, mean: Any = None, intercept: Any = None) -> None:
        dtype = float_dtype(coefs, ma, shock, mean, intercept)
        self.ma, coefs = as_vector("ma", ma, dtype), as_array("coefs", coefs, dtype)
        if self.ma.ndim != 1:
            raise ValueError(f"ma has shape {self.ma.shape}: pass one number per lag of the shock.")
        super().__init__(
            coefs=coefs if coefs.size else xp.zeros(1, dtype), shock=shock, mean=mean, intercept=intercept
        )

    @classmethod
    def fit(cls, data: Any, lags: int = 1, *, bandwidth: Any = None) -> AR:
        """An ARMA cannot be fitted by least squares."""
        raise TypeError(
            "ARMA has no fit: estimate it with statsmodels' ARIMA, and use jd.ARMA.from_statsmodels."
        )

    @classmethod
    def from_statsmodels(cls, result: Any) -> "ARMA":
        """The process that statsmodels estimated, with a normal shock.

        Args:
            result: A fitted `ARIMA`, `SARIMAX` or `AutoReg`. Lags may be skipped or seasonal.
        """
        found = read_arma(result)
        return cls(shock=Normal(std=found.pop("std")), **found)

    def rules(self) -> Iterable[Rule]:
        return *super().rules(), finite("ma", self.ma)

    @property
    def _drift(self) -> Array:
        return self.shock.mean * (1 + self.ma.sum())

    @property
    def axes(self) -> tuple[Axis, ...]:
        lags = self.coefs.shape[-1]
        first, *rest = lag_axes((1,) * max(lags, self.ma.shape[-1] + 1))
        return first._replace(parents=tuple(range(lags))), *rest

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        """The names of the state variables."""
        return "x", *(f"u[-{lag}]" for lag in range(1, len(self.axes)))

    def accepts_axis_points(self) -> bool:
        return False

    def system(self) -> LinearSystem:
        size, identity = len(self.axes), xp.eye(len(self.axes), dtype=self.dtype)
        coefs = companion(xp.pad(self.coefs, (0, size - len(self.coefs)))[:, None, None])
        sums = xp.pad(self.ma[None], ((0, size - 1), (1, size - 1 - len(self.ma))))
        transform = self.shock.std * (identity + sums)
        return LinearSystem(coefs, self.mean * identity[0], transform, self.shock, self.axes, False)
