"""A mixture of normal laws, and the kernel estimate of a sample."""

import math
from collections.abc import Callable, Iterable
from functools import partial, wraps
from typing import Any

from jax import Array

from jaxdisc.base.arrays import to_device, xp
from jaxdisc.base.checks import Rule, as_array, as_scalar, enforce, finite, float_dtype, positive
from jaxdisc.base.linalg import by_precision
from jaxdisc.base.programs import always, is_plain, on_host, program
from jaxdisc.inputs.series import read_sample
from jaxdisc.shocks.shock import STANDARD_NORMAL, Shock, normal_moments, normal_tails, wave


def silverman(count: int) -> float:
    """Silverman's bandwidth for a sample of this size, in standard deviations."""
    return (4 / (3 * count)) ** 0.2


@program(host=always)
def _kernels(sample: Array, width: Array) -> tuple[Array, Array, Array]:
    """The weights, means and standard deviations of a kernel estimate."""
    shrink = (1 + width**2) ** -0.5
    means = sample.mean() + shrink * (sample - sample.mean())
    return xp.full_like(sample, 1 / len(sample)), means, xp.full_like(sample, shrink * width * sample.std())


def _hosted(method: Callable[..., Any]) -> Callable[..., Any]:
    """A method that a plain call runs on the host, so that a new number of components compiles nothing."""

    @wraps(method)
    def run(shock: Shock, *arguments: Any, **options: Any) -> Any:
        if xp.on_host or not (shock._in_numpy and is_plain()):
            return method(shock, *arguments, **options)
        return to_device(on_host(partial(method, **options), shock, *arguments))

    return run


class GaussianMixture(Shock):
    """A shock drawn from one of several normal laws.

    Args:
        weights: The probability of each component. They sum to one.
        means: The mean of each component.
        stds: The standard deviation of each component.

    Example:
        >>> shock = jd.GaussianMixture(weights=[0.9, 0.1], means=[0.1, -0.9], stds=[0.4, 0.4])
        >>> print(f"{shock.std:.2f} {shock.skewness:.3f}")
        0.50 -0.576
    """

    data = ("weights", "means", "stds")
    has_tails = _portable = True

    def __init__(self, *, weights: Any, means: Any, stds: Any) -> None:
        dtype = float_dtype(weights, means, stds)
        self.weights, self.means, self.stds = (
            as_array(name, value, dtype)
            for name, value in zip(self.data, (weights, means, stds), strict=True)
        )
        shapes = (self.weights.shape, self.means.shape, self.stds.shape)
        if len(set(shapes)) > 1 or self.weights.ndim != 1 or not self.weights.size:
            raise ValueError(
                f"weights, means and stds have shapes {shapes}: pass one number per component in each."
            )
        self.check()

    @classmethod
    def from_sample(cls, data: Any, *, bandwidth: Any = None) -> "GaussianMixture":
        """The kernel estimate of a sample such as residuals, shrunk to keep its mean and variance.

        `bandwidth` is in the sample's standard deviations. The default is Silverman's rule.
        """
        sample = read_sample("data", data, ordered=False)
        width = (
            silverman(len(sample)) if bandwidth is None else as_scalar("bandwidth", bandwidth, sample.dtype)
        )
        enforce([positive("bandwidth", width)])
        weights, means, stds = _kernels(sample, width)
        return cls(weights=weights, means=means, stds=stds)

    def rules(self) -> Iterable[Rule]:
        weights = self.weights
        remedy = "has a negative or NaN entry: pass probabilities"
        yield Rule((weights >= 0).all(), "weights", weights, remedy)
        sums_to_one = abs(weights.sum() - 1) <= by_precision(weights, 1e-8, 1e-4)
        yield Rule(sums_to_one, "weights", weights, "must sum to one: divide them by their sum")
        yield finite("means", self.means)
        yield positive("stds", self.stds)

    @property
    def _shares(self) -> Array:
        return self.weights / self.weights.sum()

    @property
    @_hosted
    def mean(self) -> Array:  # type: ignore[override]
        """The mean of the mixture."""
        return (self._shares * self.means).sum()

    @property
    @_hosted
    def std(self) -> Array:  # type: ignore[override]
        """The standard deviation of the mixture."""
        return xp.sqrt((self._shares * ((self.means - self.mean) ** 2 + self.stds**2)).sum())

    def standardized(self, ndim: int = 1) -> tuple[Array, Array, Array]:
        """The weights, means and standard deviations of the standardized shock, ahead of `ndim` axes of length one."""
        std, shape = self.std, (-1,) + (1,) * ndim
        return (
            self._shares.reshape(shape),
            (self.means - self.mean).reshape(shape) / std,
            self.stds.reshape(shape) / std,
        )

    def _log_sum(self, logs: Array) -> Array:
        weights = self._shares.reshape((-1,) + (1,) * (logs.ndim - 1))
        return xp.logsumexp(
            xp.where(weights > 0, logs + xp.log(xp.where(weights > 0, weights, 1)), -xp.inf), 0
        )

    def log_density(self, z: Array) -> Array:
        _, means, stds = self.standardized(z.ndim)
        return self._log_sum(STANDARD_NORMAL.log_density((z[None] - means) / stds) - xp.log(stds))

    @_hosted
    def standard_moments(self, count: int) -> list[Any]:
        weights, means, stds = self.standardized()
        normal = [1.0, *normal_moments(count)]
        higher = [
            sum(
                math.comb(order, k) * normal[k] * weights * stds**k * means ** (order - k)
                for k in range(0, order + 1, 2)
            )
            for order in range(3, count + 1)
        ]
        return [0.0, 1.0, *map(xp.sum, higher)][:count]

    def tails(self, z: Array) -> tuple[Array, Array]:
        weights, means, stds = self.standardized(z.ndim)
        below, above = normal_tails((z[None] - means) / stds)
        return (weights * below).sum(0), (weights * above).sum(0)

    def _below(self, z: Array) -> tuple[Array, Array]:
        weights, means, stds = self.standardized()
        mass, first = STANDARD_NORMAL._below((z[None] - means) / stds)
        return (weights * mass).sum(0), (weights * (means * mass + stds * first)).sum(0)

    def _characteristic(self, u: Array) -> Array:
        weights, means, stds = self.standardized()
        return wave(means * u[None], weights * xp.exp(-((stds * u[None]) ** 2) / 2)).sum(0)

    def log_mgf(self, t: Array) -> Array:
        return self._log_sum(self.means[:, None] * t[None] + (self.stds[:, None] * t[None]) ** 2 / 2)
