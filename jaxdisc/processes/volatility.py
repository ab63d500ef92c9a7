"""An AR(1) with stochastic volatility.

    y' - mean = rho (y - mean) + exp(x' / 2) u,

where `u` is standard normal and the log variance `x` is a Gaussian AR(1). Farmer and Toda (2017) discretize a scheme in
which the shock has its expected variance `E[exp(x') | x]`, and that is the default. The scheme has thinner tails than
the equation, so `_scheme_gap` estimates the difference, and the user is told when it matters.

Read `StochasticVolatility` first.
"""

from collections.abc import Iterable, Sequence

from jax import Array

from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import Rule, as_scalars, finite, inside_unit, not_negative, positive
from jaxdisc.base.programs import always, program
from jaxdisc.base.types import Numbers
from jaxdisc.processes.markov import Axis, Conditional, MarkovProcess, Population
from jaxdisc.processes.nodes import Scales, balanced_span, feasible_spans
from jaxdisc.processes.shocks import wave

_LOG_VARIANCE = Axis((1,), takes_span=False, autoregressive=True)
# Three times the distribution error of a default chain. A smaller gap between the equations is not worth a warning.
_NEGLIGIBLE_GAP = 3e-3


def _mean_square(rho: Array, vol_rho: Array, spread: Array) -> Array:
    """`E[V ** 2]`, where `V` is the variance of `y` given all past variances, scaled to a mean of one.

    It sums the autocovariances of `exp(x)`, and each term of their exponential series is geometric. `spread` is the
    variance of `x`.
    """
    orders = xp.arange(64, dtype=spread.dtype)
    # Term `k` of the series is `spread^k / k!`, and it decays with the lag at the rate `rho^2 vol_rho^k`.
    terms = xp.cumprod(xp.where(orders > 0, spread / xp.maximum(orders, 1), 1))
    decays = rho**2 * xp.cumprod(xp.where(orders > 0, vol_rho, 1))
    return (terms * (1 + decays) / (1 - decays)).sum() * (1 - rho**2) / (1 + rho**2)


@program(host=always)
def _scheme_gap(rho: Array, vol_rho: Array, vol_sigma: Array) -> Array:
    """Roughly the distribution error of the papers' scheme, against the realized variance.

    Given the variances, `y` is normal. Its own variance is lognormal in a row, and is taken to be so under the
    stationary law, with its true mean square and its true covariance with `x`.
    """
    std = vol_sigma / xp.sqrt((1 - vol_rho) * (1 + vol_rho))
    # These nodes and weights stand for a standard normal.
    z = xp.linspace(-6, 6, 49, dtype=std.dtype)
    weights = xp.softmax(-(z**2) / 2)
    # The frequencies in `y` and in `x`: for `y` alone, and for the sum of the two.
    a = xp.asarray([1, 1.5, 2, 0.5**0.5, 1.5 * 0.5**0.5, 2**0.5], std.dtype)[:, None, None]
    b = a * xp.asarray([0, 0, 0, 1, 1, 1], std.dtype)[:, None, None]

    def characteristic(means: Array, variance: Array, covariance: Array, spread: Array | float) -> Array:
        """The characteristic function of `(y, x)` at those frequencies, for each of the `means` of `y`'s variance.

        The log of that variance has this `variance`, and this `covariance` with `x / std`, whose variance is `spread`.
        """
        root = xp.sqrt(xp.maximum(variance, 1e-30))
        slope = xp.clip(covariance / root, -1, 1)
        logs = root * z - variance / 2
        # Given `z`, both `y` and what is left of `x` are normal.
        y_variances = means[:, None] * xp.exp(logs)[None]
        x_variance = xp.maximum(spread - slope**2, 0)
        exponents = a**2 * y_variances[None] + b**2 * x_variance
        return wave(b * slope * z[None, None], weights[None, None] * xp.exp(-exponents / 2)).sum(-1)

    def stationary(known: Array | float) -> Array:
        """The same under the stationary law, if the shock's variance follows the share `known` of that of `x`."""
        variance = xp.log(_mean_square(rho, vol_rho, known * std**2))
        covariance = known * std * (1 - rho**2) / (1 - rho**2 * vol_rho)
        return characteristic(xp.ones(1, std.dtype), variance, covariance, 1)

    # There is a row for each current `x / std` in `z`. Only the realized variance moves with the news in `x`.
    news = 1 - vol_rho**2
    means = (1 - rho**2) * xp.exp(vol_rho * std * z - (vol_rho * std) ** 2 / 2)
    realized, expected = (
        characteristic(means, share * std**2, share * std, news) for share in (news, 0 * news)
    )
    row_gap = (weights[None] * xp.abs(realized - expected)).sum(1).max()
    # The scheme knows only the share `vol_rho ** 2` of the log variance's own variance.
    stationary_gap = xp.abs(stationary(1) - stationary(vol_rho**2)).max()
    return xp.maximum(row_gap, stationary_gap)


class StochasticVolatility(MarkovProcess):
    """`y' - mean = rho (y - mean) + exp(x' / 2) u`, where the log variance `x` is a Gaussian AR(1).

    That is the equation that `realized=True` discretizes. The default is the papers' scheme,
    `y' - mean = rho (y - mean) + sqrt(E[exp(x') | x]) u`. It has the same means and covariances, but thinner tails.
    The errors that are stated for a chain are against the equation that it discretizes.

    The state is `(y, x)`. A single `span=` applies to `y`, whose grid is even under any name.

    Args:
        rho: The persistence of `y`.
        sigma: The standard deviation of its innovation: `sigma ** 2 = E[exp(x)]`.
        vol_rho: The persistence of the log variance.
        vol_sigma: The standard deviation of its innovation. Zero makes the volatility constant.
        mean: The mean of `y`.
        realized: Whether the shock to `y` has next period's realized variance, in place of the expected
            one. `population` has the kurtosis of the realized one in either case.

    Examples:
        >>> process = jd.StochasticVolatility(rho=0.95, sigma=0.007, vol_rho=0.9, vol_sigma=0.06)
        >>> jd.maxent(process, (9, 5)).states.shape
        (45, 2)
    """

    data = ("rho", "sigma", "vol_rho", "vol_sigma", "mean")
    static = ("realized",)
    names = ("y", "log variance")
    volatile_axes = (0,)
    log_variance_axis = 1
    _spans_follow = True
    _is_affine = True

    def __init__(
        self,
        *,
        rho: Numbers,
        sigma: Numbers,
        vol_rho: Numbers,
        vol_sigma: Numbers,
        mean: Numbers = 0.0,
        realized: bool = False,
    ) -> None:
        values = as_scalars(rho=rho, sigma=sigma, vol_rho=vol_rho, vol_sigma=vol_sigma, mean=mean)
        self.rho, self.sigma, self.vol_rho, self.vol_sigma, self.mean = values
        self.realized = bool(realized)
        self.check()

    def rules(self) -> Iterable[Rule]:
        yield inside_unit("rho", self.rho)
        yield positive("sigma", self.sigma)
        yield finite("mean", self.mean)
        yield inside_unit("vol_rho", self.vol_rho)
        yield not_negative("vol_sigma", self.vol_sigma)

    @property
    def axes(self) -> tuple[Axis, ...]:
        level = Axis((0,), given=(1,), always_even=True) if self.realized else Axis((0, 1), always_even=True)
        return level, _LOG_VARIANCE

    @property
    def has_tails(self) -> bool:
        return True

    # The axes are `(y - mean) / sigma` and the log variance less its mean, over `vol_sigma`.
    def scales(self, k: int) -> Scales:
        rho = self.vol_rho if k == 1 else self.rho
        one = xp.ones((), self.dtype)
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
        """The mean of `x` at which `E[exp(x)]` is `sigma ** 2`."""
        return 2 * xp.log(self.sigma) - self.log_variance_std**2 / 2

    def conditional(self, k: int, now: Sequence[Array], ahead: Sequence[Array]) -> Conditional:
        if k == 1:
            return Conditional(self.vol_rho * now[1], 1.0)
        x = ahead[0] if self.realized else now[1]
        return Conditional(self.rho * now[0], self._volatility(x, self.realized))

    def persistence(self, k: int, now: Sequence[Array]) -> Array:
        return xp.asarray(self.vol_rho, self.dtype)

    def to_state(self, values: Sequence[Array]) -> Array:
        level = self.mean + self.sigma * values[0]
        log_variance = self._log_variance_mean + self.vol_sigma * values[1]
        return xp.stack([level, log_variance])

    def from_points(self, k: int, points: Array) -> Array:
        if k == 1:
            return (points - self._log_variance_mean) / self.vol_sigma
        return (points - self.mean) / self.sigma

    def log_weight(self, values: Sequence[Array]) -> Array:
        return -((values[0] / self.scales(0).std) ** 2 + (values[1] / self.scales(1).std) ** 2) / 2

    def auto_spans(self, k: int, shape: tuple[int, ...], moments: int) -> tuple[Array, Array]:
        if k == 1:
            return super().auto_spans(k, shape, moments)
        # The calmest periods set the spacing of the level's grid, and the wildest its width.
        logs = self.auto_nodes(1, shape[1], *self.auto_spans(1, shape, moments)).points

        def span_for(x: Array) -> Array:
            """The span whose spacing suits the shock at this log variance."""
            return balanced_span(shape[0], self.scales(0).std, moments, self._volatility(x, self.realized))

        at_lowest = span_for(logs[0])
        at_low = span_for(-2.6 * self.scales(1).std)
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
        return self.scales(k).std * xp.exp(self.log_variance_std if k == 0 else 0)

    def conditional_moments(self, state: Array) -> tuple[Array, Array]:
        y, x = self._axis_values(state)
        # Under either equation, the conditional variance of `y` is the expected one.
        level_std = self.sigma * self._volatility(x, realized=False)
        stds = xp.stack([level_std, self.vol_sigma * self.scales(1).shock_std])
        return self.to_state([self.rho * y, self.vol_rho * x]), xp.diag(stds**2)

    def _caveat(self) -> str | None:
        """What the stated errors leave out, for concrete parameters: the gap between the two equations."""
        if self.realized:
            return None
        gap = float(_scheme_gap(self.rho, self.vol_rho, self.vol_sigma))
        if gap <= _NEGLIGIBLE_GAP:
            return None
        return (
            "This chain follows the papers' scheme, in which the shock has its expected variance, and that adds a "
            f"distribution error of about {gap:.2g} against a shock with the variance exp(x'): pass realized=True to "
            "StochasticVolatility for that equation."
        )

    def population(self) -> Population:
        spread = self.log_variance_std**2
        variances = xp.stack([(self.sigma * self.scales(0).std) ** 2, spread])
        kurtosis = xp.stack([3 * _mean_square(self.rho, self.vol_rho, spread), 3 + 0 * spread])
        slopes = xp.asarray([self.rho, self.vol_rho], self.dtype)
        zero = 0 * variances
        return Population(
            mean=self.to_state(list(zero)),
            cov=xp.diag(variances),
            autocov=xp.diag(slopes * variances),
            skewness=zero,
            kurtosis=kurtosis,
        )
