"""An AR(1) with stochastic volatility."""

from collections.abc import Iterable, Sequence
from typing import Any

from jax import Array

from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import Rule, as_scalars, finite, inside_unit, not_negative, positive
from jaxdisc.grids.feasible import feasible_spans
from jaxdisc.grids.named import Scales
from jaxdisc.grids.spans import balanced_span
from jaxdisc.processes.markov import Axis, Conditional, MarkovProcess, Population

_LOG_VARIANCE = Axis((1,), takes_span=False, autoregressive=True)


class StochasticVolatility(MarkovProcess):
    """`y' - mean = rho (y - mean) + exp(x' / 2) u`, where the log variance `x` is a Gaussian AR(1).

    The state is `(y, x)`. A single `span=` applies to `y`, whose grid is even under any name.

    Args:
        rho: The persistence of `y`.
        sigma: The standard deviation of its innovation: `sigma ** 2 = E[exp(x)]`.
        vol_rho: The persistence of the log variance.
        vol_sigma: The standard deviation of its innovation. Zero makes the volatility constant.
        mean: The mean of `y`.
        realized: Whether the shock to `y` has next period's realized variance, which gets the kurtosis
            right. The default is the papers' scheme, which uses the expected variance.

    Example:
        >>> process = jd.StochasticVolatility(rho=0.95, sigma=0.007, vol_rho=0.9, vol_sigma=0.06)
        >>> jd.maxent(process, (9, 5)).states.shape
        (45, 2)
    """

    data = ("rho", "sigma", "vol_rho", "vol_sigma", "mean")
    static = ("realized",)
    names = ("y", "log variance")
    volatile_axes, log_variance_axis, _is_affine = (0,), 1, True

    def __init__(
        self, *, rho: Any, sigma: Any, vol_rho: Any, vol_sigma: Any, mean: Any = 0.0, realized: bool = False
    ) -> None:
        values = as_scalars(rho=rho, sigma=sigma, vol_rho=vol_rho, vol_sigma=vol_sigma, mean=mean)
        self.rho, self.sigma, self.vol_rho, self.vol_sigma, self.mean = values
        self.realized = bool(realized)
        self.check()

    def rules(self) -> Iterable[Rule]:
        yield from (inside_unit("rho", self.rho), positive("sigma", self.sigma), finite("mean", self.mean))
        yield from (inside_unit("vol_rho", self.vol_rho), not_negative("vol_sigma", self.vol_sigma))

    @property
    def axes(self) -> tuple[Axis, ...]:
        level = Axis((0,), given=(1,), always_even=True) if self.realized else Axis((0, 1), always_even=True)
        return level, _LOG_VARIANCE

    @property
    def has_tails(self) -> bool:
        return True

    # The axes are `(y - mean) / sigma` and the log variance less its mean, over `vol_sigma`.
    def scales(self, k: int) -> Scales:
        rho, one = self.vol_rho if k else self.rho, xp.ones((), self.dtype)
        return Scales(0 * one, one / xp.sqrt((1 - rho) * (1 + rho)), one)

    @property
    def log_variance_std(self) -> Array:
        """The standard deviation of the log variance."""
        return self.vol_sigma * self.scales(1).std

    def _volatility(self, x: Array, realized: bool) -> Array:
        """The shock's standard deviation over `sigma`, given the next log variance or the current one."""
        log_variance = self.vol_sigma * (x if realized else self.vol_rho * x + self.vol_sigma / 2)
        return xp.exp(log_variance / 2 - self.log_variance_std**2 / 4)

    @property
    def _log_variance_mean(self) -> Array:
        return 2 * xp.log(self.sigma) - self.log_variance_std**2 / 2

    def conditional(self, k: int, now: Sequence[Array], ahead: Sequence[Array]) -> Conditional:
        if k:
            return Conditional(self.vol_rho * now[1], 1.0)
        return Conditional(
            self.rho * now[0], self._volatility(ahead[0] if self.realized else now[1], self.realized)
        )

    def persistence(self, k: int, now: Sequence[Array]) -> Array:
        return xp.asarray(self.vol_rho, self.dtype)

    def to_state(self, values: Sequence[Array]) -> Array:
        return xp.stack(
            [self.mean + self.sigma * values[0], self._log_variance_mean + self.vol_sigma * values[1]]
        )

    def from_points(self, k: int, points: Array) -> Array:
        return (points - self._log_variance_mean) / self.vol_sigma if k else (points - self.mean) / self.sigma

    def log_weight(self, values: Sequence[Array]) -> Array:
        return -((values[0] / self.scales(0).std) ** 2 + (values[1] / self.scales(1).std) ** 2) / 2

    def auto_spans(self, k: int, shape: tuple[int, ...], moments: int) -> tuple[Array, Array]:
        if k:
            return super().auto_spans(k, shape, moments)
        # The calmest periods set the spacing of the level's grid, and the wildest its width.
        logs = self.auto_nodes(1, shape[1], *self.auto_spans(1, shape, moments)).points
        at_lowest, at_low = (
            balanced_span(shape[0], self.scales(0).std, moments, self._volatility(x, self.realized))
            for x in (logs[0], -2.6 * self.scales(1).std)
        )
        guess = xp.maximum(xp.maximum(at_lowest, xp.minimum(at_low, 3.4)), 2.5)

        def rows(below: Array, above: Array) -> tuple[Array, Array, Array, Array]:
            points = self.auto_nodes(0, shape[0], below, above).points
            y, x = (values.reshape(-1) for values in xp.meshgrid(points, logs))
            return points, self.rho * y, self._volatility(x, self.realized), self.log_weight([y, x])

        return feasible_spans(rows, guess, symmetric=True)

    def _axis_values(self, state: Array) -> list[Array]:
        x = (state[1] - self._log_variance_mean) / xp.where(self.vol_sigma > 0, self.vol_sigma, 1)
        return [(state[0] - self.mean) / self.sigma, x]

    def _spread(self, k: int, law: Conditional) -> Array:
        # The level needs nodes that are close in calm periods, and reach far in wild ones.
        return self.scales(k).std * xp.exp(0 if k else self.log_variance_std)

    def conditional_moments(self, state: Array) -> tuple[Array, Array]:
        y, x = self._axis_values(state)
        stds = xp.stack([self.sigma * self._volatility(x, False), self.vol_sigma * self.scales(1).shock_std])
        return self.to_state([self.rho * y, self.vol_rho * x]), xp.diag(stds**2)

    def population(self) -> Population:
        spread = self.log_variance_std**2
        variances = xp.stack([(self.sigma * self.scales(0).std) ** 2, spread])
        # E[y^4] sums the autocovariances of exp(x), and each term of their exponential series is geometric.
        terms = xp.cumprod(xp.pad(spread / xp.arange(1, 64, dtype=self.dtype), (1, 0), constant_values=1))
        decays = self.rho**2 * xp.cumprod(xp.full(64, self.vol_rho, self.dtype).at[0].set(1))
        series = (terms * (1 + decays) / (1 - decays)).sum()
        kurtosis = xp.stack([3 * series * (1 - self.rho**2) / (1 + self.rho**2), 3 + 0 * spread])
        slopes, zero = xp.asarray([self.rho, self.vol_rho], self.dtype), 0 * variances
        return Population(
            self.to_state(list(zero)), xp.diag(variances), xp.diag(slopes * variances), zero, kurtosis
        )
