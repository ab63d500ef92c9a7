"""A nonparametric process, estimated from a series.

We fit the line `x[t+1] = intercept + slope * x[t] + residual[t]`. From a state `x`, the shock is a mixture with one
normal component for each residual, whose weight is proportional to

    exp(-((x - x[t]) / (bandwidth * std)) ** 2 / 2),

where `std` is the standard deviation of the series. So the shock's law changes with the state, as it does in the data.
"""

from collections.abc import Iterable, Sequence

from jax import Array

from jaxdisc.base.arrays import to_device, xp
from jaxdisc.base.checks import Rule, as_scalar, committed_device, finite, is_traced, positive
from jaxdisc.base.linalg import extremes
from jaxdisc.base.programs import always, padded_length, program
from jaxdisc.base.types import Numbers
from jaxdisc.inputs.series import read_sample
from jaxdisc.processes.least_squares import least_squares
from jaxdisc.processes.markov import Conditional, MarkovProcess
from jaxdisc.processes.nodes import Scales
from jaxdisc.processes.shocks import GaussianMixture, silverman


@program(host=always)
def _padded(past: Array, residuals: Array) -> tuple[Array, Array, Array]:
    """Both columns, filled up with copies of their last period, and each period's share, which is zero for a copy.

    Series of similar lengths then have one shape, and share their compiled programs.
    """
    count = len(past)
    index = xp.arange(padded_length(count))
    period = xp.minimum(index, count - 1)
    shares = (index < count).astype(past.dtype) / count
    return past[period, 0], residuals[period, 0], shares


class KernelProcess(MarkovProcess):
    """A first-order process whose transition density is a kernel estimate from a series.

    From `x`, the next value is the fitted line at `x` plus a residual, drawn from periods that started
    near `x` and smoothed with a normal kernel. Taking the line out first keeps the smoothing from eroding
    the persistence. The local residuals carry any curvature, changing variance or skewness.

    Args:
        data: The series, oldest first.
        bandwidth: The width of both kernels, in standard deviations of the series and of the residuals.
            The default is Silverman's rule.

    Examples:
        >>> series = jd.rouwenhorst(jd.AR1(rho=0.5, sigma=1), 51).simulate(jax.random.key(0), 500)
        >>> jd.maxent(jd.KernelProcess(data=series), 15).n_states
        15
    """

    data = ("past", "residuals", "shares", "slope", "intercept", "bandwidth")

    def __init__(self, *, data: object, bandwidth: Numbers | None = None) -> None:
        coefs, intercept, past, residuals, _ = least_squares(read_sample("data", data), 1)
        device = committed_device(data)
        self.past, self.residuals, self.shares = to_device(_padded(past, residuals), device)
        self.slope, self.intercept = to_device((coefs[0, 0, 0], intercept[0]), device)
        if bandwidth is None:
            bandwidth = silverman(len(past) + 1)
        self.bandwidth = as_scalar("bandwidth", bandwidth, past.dtype)
        self.check()

    def rules(self) -> Iterable[Rule]:
        yield finite("data", self.past)
        yield positive("bandwidth", self.bandwidth)
        remedy = "is not inside (-1, 1), so the series does not look stationary: difference or detrend it"
        yield Rule(abs(self.slope) < 1, "The autocorrelation of data", self.slope, remedy)

    def __repr__(self) -> str:
        used = self.shares > 0
        count = "<traced>" if is_traced(used) else int(used.sum(-1).max()) + 1
        return f"KernelProcess({count} observations)"

    @property
    def has_tails(self) -> bool:
        return True

    def scales(self, k: int) -> Scales:
        mean = (self.shares * self.past).sum()
        return Scales(mean, self._std(self.past), self._std(self.residuals))

    def _std(self, values: Array) -> Array:
        """The standard deviation of a column, without its padding."""
        mean = (self.shares * values).sum()
        return xp.sqrt((self.shares * (values - mean) ** 2).sum())

    def conditional(self, k: int, now: Sequence[Array], ahead: Sequence[Array]) -> Conditional:
        _, std, shock_std = self.scales(k)
        # Beyond the data, the residuals are those at its edge.
        within_data = xp.clip(now[0], *extremes(self.past))
        distances = (within_data - self.past) / (self.bandwidth * std)
        weights = xp.softmax(xp.where(self.shares > 0, -(distances**2) / 2, -xp.inf))
        center = (weights * self.residuals).sum()
        # Smoothing adds variance, which this factor takes out again.
        shrink = (1 + self.bandwidth**2) ** -0.5
        means = center + shrink * (self.residuals - center)
        stds = xp.full_like(weights, shrink * self.bandwidth * shock_std)
        shock = GaussianMixture(weights=weights, means=means, stds=stds)
        return Conditional(self.intercept + self.slope * now[0] + center, shock.std, shock)

    def auto_spans(self, k: int, shape: tuple[int, ...], moments: int) -> tuple[Array, Array]:
        # The estimate says little far outside the data.
        center, std, shock_std = self.scales(k)
        span, _ = super().auto_spans(k, shape, moments)
        below = (center - self.past.min() + 2 * shock_std) / std
        above = (self.past.max() - center + 2 * shock_std) / std
        shrink = xp.minimum(1, 2 * span / (below + above))
        return shrink * below, shrink * above
