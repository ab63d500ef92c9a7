"""The interface of a shock, and the normal shock."""

import math
from collections.abc import Iterable
from typing import Any

from jax import Array

from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import Rule, as_scalars, finite, not_negative
from jaxdisc.base.tree import Parameters
from jaxdisc.grids.spans import NORMAL_SPACING, widest_spacing


def wave(angle: Array, size: Array | None = None) -> Array:
    """`size * exp(i angle)`."""
    cos, sin = xp.cos(angle), xp.sin(angle)
    return xp.complex(cos, sin) if size is None else xp.complex(size * cos, size * sin)


class Shock(Parameters):
    """A distribution on the line. Methods see it standardized: `z = (x - mean) / std`.

    A subclass provides `mean`, `std`, `log_density` and `standard_moments`. With `tails` it also works
    with `jd.tauchen`, and with `log_mgf` it has closed-form asset prices.
    """

    mean: Array
    std: Array
    has_tails: bool = False

    def log_density(self, z: Array) -> Array:
        """The log density of the standardized shock, for a vector `z`."""
        raise NotImplementedError

    def standard_moments(self, count: int) -> list[Any]:
        """`E[z], ..., E[z ** count]`, which start with 0 and 1. One that does not exist is NaN."""
        raise NotImplementedError

    def moment_rules(self, count: int) -> Iterable[Rule]:
        """The conditions for the first `count` moments to exist."""
        return ()

    def tails(self, z: Array) -> tuple[Array, Array]:
        """The probabilities below and above a vector `z`, each accurate where it is small."""
        raise NotImplementedError

    def log_mgf(self, t: Array) -> Array:
        """`log E[exp(t x)]` of the shock in its own units, for a vector `t`."""
        raise ValueError(
            f"A {type(self).__name__} shock has no moment generating function in closed form: "
            "use a Normal or a GaussianMixture."
        )

    def lowest(self) -> Any:
        """The least value of the standardized shock, or `None` if it has no bound."""
        return None

    def reach(self) -> tuple[Any, Any]:
        """How many times further than a normal's the lower and the upper tail reach."""
        _, _, skewness, kurtosis = self.standard_moments(4)
        heavy = xp.sqrt(xp.clip(kurtosis / 3, 1, 9))
        return heavy * (1 + xp.clip(-skewness, -0.5, 2) / 2), heavy * (1 + xp.clip(skewness, -0.5, 2) / 2)

    def spacing(self, moments: int, dtype: Any) -> Any:
        """The widest spacing of a grid, in standard deviations, that suits this many moments."""
        return widest_spacing(self.skewness, self.kurtosis, dtype) if moments > 3 else NORMAL_SPACING

    def smoothness(self, dtype: Any) -> Any:
        """The standard deviation of a normal density that is as sharp: one over the root of Fisher's information."""
        z = xp.linspace(-5, 5, 51, dtype=dtype)
        roots = xp.exp(self.log_density(z) / 2)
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
        steps, side = xp.arange(-250, 237, dtype=z.dtype) / 64, xp.where(z > 0, 1, -1).astype(z.dtype)
        offsets = xp.exp(math.pi / 2 * xp.sinh(steps))
        points = z[:, None] + side[:, None] * offsets[None]
        weights = (offsets * xp.cosh(steps) * (math.pi / 128))[None]
        mass = weights * xp.exp(self.log_density(points.ravel())).reshape(points.shape)
        return xp.where(z > 0, 1 - mass.sum(1), mass.sum(1)), -side * (mass * points).sum(1)

    def _rule(self, dtype: Any, coarse: bool = False) -> tuple[Array, Array]:
        """Points and probabilities that stand for the standardized shock: the trapezoid rule after a `sinh` stretch."""
        steps = xp.linspace(-4.7, 4.7, 81 if coarse else 801, dtype=dtype)
        z = 1.5 * xp.sinh(steps)
        return z, xp.softmax(self.log_density(z) + xp.log(xp.cosh(steps)))

    def _characteristic(self, u: Array) -> Array:
        """`E[exp(i u z)]` for a vector `u`."""
        z, weights = self._rule(u.dtype)
        return wave(z[:, None] * u[None], weights[:, None]).sum(0)

    def cell_masses(self, edges: Array) -> Array:
        """The probabilities of the cells that sorted `edges` cut the line into, accurate in both tails."""
        below, above = self.tails(edges)
        between = xp.where(below[..., :-1] < 0.5, xp.diff(below), -xp.diff(above))
        return xp.concatenate([below[..., :1], xp.maximum(between, 0), above[..., -1:]], -1)


def require_shock(name: str, shock: Any) -> Shock:
    """The argument, if it is a shock."""
    if not isinstance(shock, Shock):
        raise TypeError(f"{name}={shock!r} is not a shock: pass one such as jd.Normal(std=0.1).")
    return shock


def normal_tails(z: Array) -> tuple[Array, Array]:
    """The probabilities below and above `z` for a standard normal."""
    left = z < 0
    tail = xp.erfc(xp.where(left, -z, z) / math.sqrt(2)) / 2
    return xp.where(left, tail, 1 - tail), xp.where(left, 1 - tail, tail)


def normal_moments(count: int) -> list[float]:
    """`E[z], ..., E[z ** count]` for a standard normal."""
    return [0.0 if k % 2 else float(math.prod(range(1, k, 2))) for k in range(1, count + 1)]


def moments_from_cumulants(cumulants: list[Any]) -> list[Any]:
    """Moments of orders 1, 2, ... from the cumulants of the same orders."""
    moments: list[Any] = [1.0]
    for order in range(1, len(cumulants) + 1):
        moments.append(
            sum(math.comb(order - 1, k) * cumulants[k] * moments[order - 1 - k] for k in range(order))
        )
    return moments[1:]


class Normal(Shock):
    """A normal shock.

    Args:
        std: Its standard deviation.
        mean: Its mean.

    Example:
        >>> jd.Normal(std=0.1)
        Normal(std=0.1, mean=0)
    """

    data = ("std", "mean")
    has_tails = _portable = True

    def __init__(self, *, std: Any, mean: Any = 0.0) -> None:
        self.std, self.mean = as_scalars(std=std, mean=mean)
        self.check()

    def rules(self) -> Iterable[Rule]:
        return not_negative("std", self.std), finite("mean", self.mean)

    def log_density(self, z: Array) -> Array:
        return -(z**2 + math.log(2 * math.pi)) / 2

    def standard_moments(self, count: int) -> list[Any]:
        return normal_moments(count)

    def tails(self, z: Array) -> tuple[Array, Array]:
        return normal_tails(z)

    def _below(self, z: Array) -> tuple[Array, Array]:
        return self.tails(z)[0], -xp.exp(self.log_density(z))

    def _rule(self, dtype: Any, coarse: bool = False) -> tuple[Array, Array]:
        z = xp.linspace(-9, 9, 23 if coarse else 61, dtype=dtype)
        return z, xp.softmax(self.log_density(z))

    def _characteristic(self, u: Array) -> Array:
        return xp.complex(xp.exp(-(u**2) / 2), 0 * u)

    def reach(self) -> tuple[Any, Any]:
        return 1.0, 1.0

    def smoothness(self, dtype: Any) -> Any:
        return 1.0

    def log_mgf(self, t: Array) -> Array:
        return t * self.mean + (t * self.std) ** 2 / 2


STANDARD_NORMAL = Normal(std=1.0)
