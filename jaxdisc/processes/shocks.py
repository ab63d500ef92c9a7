"""Shocks: the distributions on the line by which an axis moves.

Methods see a shock standardized, as `z = (x - mean) / std`. The maximum entropy method needs only two things of it: a
density, which gives a row's prior, and moments, which the row has to match. Tail probabilities are for the methods that
integrate over cells, and the characteristic function is for measuring a chain's error.

Read `Shock` and `Normal` first. The mixture of normals, Student's t and the lognormal follow, and each overrides the
numerical defaults of `Shock` where it has a closed form.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial, wraps
from typing import Any

from jax import Array

from jaxdisc.base.arrays import to_device, xp
from jaxdisc.base.checks import (
    Rule,
    as_array,
    as_scalar,
    as_scalars,
    enforce,
    finite,
    float_dtype,
    not_negative,
    positive,
    stays_on_device,
)
from jaxdisc.base.linalg import by_precision
from jaxdisc.base.programs import always, is_plain, on_host, program
from jaxdisc.base.tree import Parameters
from jaxdisc.base.types import DType, Numbers
from jaxdisc.inputs.series import read_sample
from jaxdisc.processes.nodes import NORMAL_SPACING, widest_spacing

# --- The interface of a shock, and the normal shock ---


def wave(angle: Array, size: Array | None = None) -> Array:
    """`size * exp(i angle)`."""
    cos, sin = xp.cos(angle), xp.sin(angle)
    return xp.complex(cos, sin) if size is None else xp.complex(size * cos, size * sin)


class Shock(Parameters):
    """A distribution on the line. Methods see it standardized: `z = (x - mean) / std`.

    A subclass provides `mean`, `std`, `log_density` and `standard_moments`. With `tails` it also works
    with `jd.tauchen`, and with `log_mgf` it has closed-form asset prices.

    Attributes:
        mean: Its mean.
        std: Its standard deviation.
        has_tails: Whether it provides `tails`.
    """

    mean: Array
    std: Array
    has_tails: bool = False

    def log_density(self, z: Array) -> Array:
        """The log density of the standardized shock.

        Args:
            z: A vector of standardized values.
        """
        raise NotImplementedError

    def standard_moments(self, count: int) -> list[Array | float]:
        """`E[z], ..., E[z ** count]`, which start with 0 and 1. One that does not exist is NaN.

        Args:
            count: The highest order.
        """
        raise NotImplementedError

    def moment_rules(self, count: int) -> Iterable[Rule]:
        """The conditions for the first moments to exist.

        Args:
            count: The highest order.
        """
        return ()

    def tails(self, z: Array) -> tuple[Array, Array]:
        """The probabilities below and above each value, each accurate where it is small.

        Args:
            z: A vector of standardized values.
        """
        raise NotImplementedError

    def log_mgf(self, t: Array) -> Array:
        """`log E[exp(t x)]` of the shock `x` in its own units.

        Args:
            t: A vector of exponents.
        """
        raise ValueError(
            f"A {type(self).__name__} shock has no moment generating function in closed form: "
            "use a Normal or a GaussianMixture."
        )

    def lowest(self) -> Any:
        """The least value of the standardized shock, or `None` if it has no bound."""
        return None

    def reach(self) -> tuple[Array | float, Array | float]:
        """How many times further than a normal's the lower and the upper tail reach."""
        _, _, skewness, kurtosis = self.standard_moments(4)
        heavy = xp.sqrt(xp.clip(kurtosis / 3, 1, 9))
        lower = heavy * (1 + xp.clip(-skewness, -0.5, 2) / 2)
        upper = heavy * (1 + xp.clip(skewness, -0.5, 2) / 2)
        return lower, upper

    def spacing(self, moments: int, dtype: DType) -> Array | float:
        """The widest spacing of a grid, in standard deviations, on which the moments can be matched.

        Args:
            moments: How many moments the rows must match.
            dtype: The floating dtype to work in.
        """
        return widest_spacing(self.skewness, self.kurtosis, dtype) if moments > 3 else NORMAL_SPACING

    def smoothness(self, dtype: DType) -> Array | float:
        """The standard deviation of a normal density that is as sharp: one over the root of Fisher's information.

        Args:
            dtype: The floating dtype to work in.
        """
        z = xp.linspace(-5, 5, 51, dtype=dtype)
        roots = xp.exp(self.log_density(z) / 2)
        # The information is four times the integral of the squared slope of the density's root.
        information = 4 * (xp.diff(roots) ** 2).sum() / (roots**2).sum() / (z[1] - z[0]) ** 2
        return xp.clip(information**-0.5, 0.3, 1)

    @property
    def skewness(self) -> Any:
        """The standardized third moment."""
        return self.standard_moments(3)[2]

    @property
    def kurtosis(self) -> Any:
        """The standardized fourth moment, which is 3 for a normal law."""
        return self.standard_moments(4)[3]

    def _below(self, z: Array) -> tuple[Array, Array]:
        """`P(Z < z)` and `E[Z; Z < z]` for a vector `z`: by the exp-sinh rule, unless a subclass has a closed form."""
        # We integrate over the tail that leads away from zero. As `E[Z]` is zero, either tail gives the answer.
        steps = xp.arange(-250, 237, dtype=z.dtype) / 64
        side = xp.where(z > 0, 1, -1).astype(z.dtype)
        offsets = xp.exp(math.pi / 2 * xp.sinh(steps))
        points = z[:, None] + side[:, None] * offsets[None]
        # A weight is the slope of `offsets` times the step of 1 / 64.
        weights = (offsets * xp.cosh(steps) * (math.pi / 128))[None]
        mass = weights * xp.exp(self.log_density(points.ravel())).reshape(points.shape)
        probability = xp.where(z > 0, 1 - mass.sum(1), mass.sum(1))
        partial_mean = -side * (mass * points).sum(1)
        return probability, partial_mean

    def _rule(self, dtype: DType, coarse: bool = False) -> tuple[Array, Array]:
        """Points and probabilities that stand for the standardized shock: the trapezoid rule after a `sinh` stretch."""
        steps = xp.linspace(-4.7, 4.7, 81 if coarse else 801, dtype=dtype)
        z = 1.5 * xp.sinh(steps)
        return z, xp.softmax(self.log_density(z) + xp.log(xp.cosh(steps)))

    def _characteristic(self, u: Array) -> Array:
        """`E[exp(i u z)]` for a vector `u`."""
        z, weights = self._rule(u.dtype)
        return wave(z[:, None] * u[None], weights[:, None]).sum(0)

    def cell_masses(self, edges: Array) -> Array:
        """The probabilities of the cells that the line is cut into, accurate in both tails.

        Args:
            edges: The sorted, standardized edges between the cells. There is one more cell than edges.
        """
        below, above = self.tails(edges)
        between = xp.where(below[..., :-1] < 0.5, xp.diff(below), -xp.diff(above))
        return xp.concatenate([below[..., :1], xp.maximum(between, 0), above[..., -1:]], -1)


def require_shock(name: str, shock: object) -> Shock:
    """The argument, if it is a shock."""
    if not isinstance(shock, Shock):
        raise TypeError(f"{name}={shock!r} is not a shock: pass one such as jd.Normal(std=0.1).")
    return shock


def normal_tails(z: Array) -> tuple[Array, Array]:
    """The probabilities below and above `z` for a standard normal."""
    left = z < 0
    tail = xp.erfc(xp.where(left, -z, z) / math.sqrt(2)) / 2
    return xp.where(left, tail, 1 - tail), xp.where(left, 1 - tail, tail)


def normal_moments(count: int) -> list[Array | float]:
    """`E[z], ..., E[z ** count]` for a standard normal."""
    # An even moment is the product of the odd numbers below its order.
    return [0.0 if k % 2 else float(math.prod(range(1, k, 2))) for k in range(1, count + 1)]


def moments_from_cumulants(cumulants: list[Array | float]) -> list[Array | float]:
    """Moments of orders 1, 2, ... from the cumulants of the same orders."""
    moments: list[Array | float] = [1.0]
    for order in range(1, len(cumulants) + 1):
        terms = [math.comb(order - 1, k) * cumulants[k] * moments[order - 1 - k] for k in range(order)]
        moments.append(sum(terms))
    return moments[1:]


class Normal(Shock):
    """A normal shock.

    Args:
        std: Its standard deviation.
        mean: Its mean.

    Examples:
        >>> jd.Normal(std=0.1)
        Normal(std=0.1, mean=0)
    """

    data = ("std", "mean")
    has_tails = True
    _portable = True

    def __init__(self, *, std: Numbers, mean: Numbers = 0.0) -> None:
        self.std, self.mean = as_scalars(std=std, mean=mean)
        self.check()

    def rules(self) -> Iterable[Rule]:
        return not_negative("std", self.std), finite("mean", self.mean)

    def log_density(self, z: Array) -> Array:
        return -(z**2 + math.log(2 * math.pi)) / 2

    def standard_moments(self, count: int) -> list[Array | float]:
        return normal_moments(count)

    def tails(self, z: Array) -> tuple[Array, Array]:
        return normal_tails(z)

    def _below(self, z: Array) -> tuple[Array, Array]:
        probability, _ = self.tails(z)
        return probability, -xp.exp(self.log_density(z))

    def _rule(self, dtype: DType, coarse: bool = False) -> tuple[Array, Array]:
        z = xp.linspace(-9, 9, 23 if coarse else 61, dtype=dtype)
        return z, xp.softmax(self.log_density(z))

    def _characteristic(self, u: Array) -> Array:
        return xp.complex(xp.exp(-(u**2) / 2), 0 * u)

    def reach(self) -> tuple[Array | float, Array | float]:
        return 1.0, 1.0

    def smoothness(self, dtype: DType) -> Array | float:
        return 1.0

    def log_mgf(self, t: Array) -> Array:
        return t * self.mean + (t * self.std) ** 2 / 2


STANDARD_NORMAL = Normal(std=1.0)


# --- A mixture of normal laws, and the kernel estimate of a sample ---


def silverman(count: int) -> float:
    """Silverman's bandwidth for a sample of this size, in standard deviations."""
    return (4 / (3 * count)) ** 0.2


@program(host=always)
def _kernels(sample: Array, width: Array) -> tuple[Array, Array, Array]:
    """The weights, means and standard deviations of a kernel estimate."""
    # Smoothing adds variance, which this factor takes out again.
    shrink = (1 + width**2) ** -0.5
    means = sample.mean() + shrink * (sample - sample.mean())
    weights = xp.full_like(sample, 1 / len(sample))
    stds = xp.full_like(sample, shrink * width * sample.std())
    return weights, means, stds


def _hosted(method: Callable[..., object]) -> Callable[..., Any]:
    """A method that a plain call runs on the host, so that a new number of components compiles nothing."""

    @wraps(method)
    def run(shock: Shock, *arguments: object, **options: object) -> Any:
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

    Examples:
        >>> shock = jd.GaussianMixture(weights=[0.9, 0.1], means=[0.1, -0.9], stds=[0.4, 0.4])
        >>> print(f"{shock.std:.2f} {shock.skewness:.3f}")
        0.50 -0.576
    """

    data = ("weights", "means", "stds")
    has_tails = True
    _portable = True

    def __init__(self, *, weights: Numbers, means: Numbers, stds: Numbers) -> None:
        dtype = float_dtype(weights, means, stds)
        self.weights = as_array("weights", weights, dtype)
        self.means = as_array("means", means, dtype)
        self.stds = as_array("stds", stds, dtype)
        shapes = (self.weights.shape, self.means.shape, self.stds.shape)
        if len(set(shapes)) > 1 or self.weights.ndim != 1 or not self.weights.size:
            raise ValueError(
                f"weights, means and stds have shapes {shapes}: pass one number per component in each."
            )
        self.check()

    @classmethod
    @stays_on_device
    def from_sample(cls, data: object, *, bandwidth: Numbers | None = None) -> "GaussianMixture":
        """The kernel estimate of a sample such as residuals, shrunk to keep its mean and variance.

        Args:
            data: The sample, as a list, an array, or a column of pandas or polars.
            bandwidth: The kernel's width, in the sample's standard deviations. The default is Silverman's rule.
        """
        sample = read_sample("data", data, ordered=False)
        if bandwidth is None:
            width: Any = silverman(len(sample))
        else:
            width = as_scalar("bandwidth", bandwidth, sample.dtype)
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
        """The weights, scaled to sum to exactly one."""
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
        """The weights, means and standard deviations of the components of the standardized shock.

        Args:
            ndim: How many axes of length one to append to each, so that it broadcasts against an array of values.
        """
        std = self.std
        shape = (-1,) + (1,) * ndim
        weights = self._shares.reshape(shape)
        means = (self.means - self.mean).reshape(shape) / std
        stds = self.stds.reshape(shape) / std
        return weights, means, stds

    def _log_sum(self, logs: Array) -> Array:
        """The log of the weighted mean of `exp(logs)` over the components, which are its first dimension."""
        weights = self._shares.reshape((-1,) + (1,) * (logs.ndim - 1))
        # The inner `where` keeps the derivative finite at a weight of zero.
        log_weights = xp.log(xp.where(weights > 0, weights, 1))
        return xp.logsumexp(xp.where(weights > 0, logs + log_weights, -xp.inf), 0)

    def log_density(self, z: Array) -> Array:
        _, means, stds = self.standardized(z.ndim)
        return self._log_sum(STANDARD_NORMAL.log_density((z[None] - means) / stds) - xp.log(stds))

    @_hosted
    def standard_moments(self, count: int) -> list[Array | float]:
        weights, means, stds = self.standardized()
        normal = [1.0, *normal_moments(count)]
        moments: list[Array | float] = [0.0, 1.0]
        for order in range(3, count + 1):
            # We expand each component's `(mean + std * e) ** order`. The odd powers of `e` have a mean of zero.
            by_component = sum(
                math.comb(order, k) * normal[k] * weights * stds**k * means ** (order - k)
                for k in range(0, order + 1, 2)
            )
            moments.append(xp.sum(by_component))
        return moments[:count]

    def tails(self, z: Array) -> tuple[Array, Array]:
        weights, means, stds = self.standardized(z.ndim)
        below, above = normal_tails((z[None] - means) / stds)
        return (weights * below).sum(0), (weights * above).sum(0)

    def _below(self, z: Array) -> tuple[Array, Array]:
        weights, means, stds = self.standardized()
        mass, partial_mean = STANDARD_NORMAL._below((z[None] - means) / stds)
        return (weights * mass).sum(0), (weights * (means * mass + stds * partial_mean)).sum(0)

    def _characteristic(self, u: Array) -> Array:
        weights, means, stds = self.standardized()
        return wave(means * u[None], weights * xp.exp(-((stds * u[None]) ** 2) / 2)).sum(0)

    def log_mgf(self, t: Array) -> Array:
        return self._log_sum(self.means[:, None] * t[None] + (self.stds[:, None] * t[None]) ** 2 / 2)


# --- Student's t shock ---


class StudentT(Shock):
    """A shock with Student's t law. Only its moments of order below `df` exist.

    Args:
        df: The degrees of freedom, above 2.
        std: Its standard deviation, which is larger than the usual scale parameter.
        mean: Its mean.

    Examples:
        >>> print(jd.StudentT(df=6, std=0.1).kurtosis)
        6.0
    """

    data = ("df", "std", "mean")
    _portable = True

    def __init__(self, *, df: Numbers, std: Numbers, mean: Numbers = 0.0) -> None:
        self.df, self.std, self.mean = as_scalars(df=df, std=std, mean=mean)
        self.check()

    def rules(self) -> Iterable[Rule]:
        yield finite("df", self.df)
        yield from self.moment_rules(2)
        yield not_negative("std", self.std)
        yield finite("mean", self.mean)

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

    def standard_moments(self, count: int) -> list[Array | float]:
        moments: list[Array | float] = [0.0, 1.0]
        even: Array | float = 1.0
        for order in range(3, count + 1):
            # This is NaN where the moment does not exist, and so makes the moment NaN, even an odd one.
            gap = xp.where(self.df > order, self.df - order, xp.nan)
            if order % 2:
                moments.append(0 * gap)
            else:
                even = even * (order - 1) * (self.df - 2) / gap
                moments.append(even)
        return moments[:count]

    def reach(self) -> tuple[Array | float, Array | float]:
        reach = 1 + 4 / (self.df - 1)
        return reach, reach


# --- The lognormal shock ---


# Outside the support, the log density is this less `z**2 / 2`. `LogNormal` says why.
_LOG_FLOOR = -60.0


class LogNormal(Shock):
    """The shock `exp(log_mean + log_std * e)`, with `e` standard normal. It is positive and skewed right.

    Below zero, a row's prior is `exp(-60)` and falling rather than zero. So a move that the shock rules
    out gets weight only where a coarse grid leaves no other way to match the moments.

    Args:
        log_std: The standard deviation of the shock's log.
        log_mean: The mean of its log.

    Examples:
        >>> print(f"{jd.LogNormal(log_std=0.5).mean:.4f}")
        1.1331
    """

    data = ("log_std", "log_mean")
    has_tails = True
    _portable = True

    def __init__(self, *, log_std: Numbers, log_mean: Numbers = 0.0) -> None:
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

    def standard_moments(self, count: int) -> list[Array | float]:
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
        mass, _ = self.tails(z)
        # The share of the shock's mean that comes from below `z` is a normal probability, shifted by `log_std`.
        shifted, _ = normal_tails(normal - self.log_std)
        return mass, (xp.where(inside, shifted, 0) - mass) / self._spread
