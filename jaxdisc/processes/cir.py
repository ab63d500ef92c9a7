"""The square-root process of Cox, Ingersoll and Ross.

    dx = kappa (theta - x) dt + sigma sqrt(x) dW

Its law after any interval is a scaled noncentral chi-square, and its stationary law is a gamma. So the chain has no
error from discretizing time. The density needs a Bessel function, which the first section supplies. Read `CIR` first.
"""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import cache

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxdisc.base import quadrature
from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import Rule, as_scalars, positive
from jaxdisc.base.quadrature import Nodes
from jaxdisc.base.types import Numbers
from jaxdisc.processes.markov import Conditional, MarkovProcess, Population
from jaxdisc.processes.nodes import ON_INTERVAL, Scales, balanced_span, feasible_spans
from jaxdisc.processes.shocks import Shock, moments_from_cumulants, wave

# --- The modified Bessel function of the first kind ---
# JAX has it only for orders 0 and 1.

# The power series is used where `hypot(order, z)` is below this, and Debye's expansion elsewhere.
_SWITCH = 20.0
_SERIES_TERMS = 36
_DEBYE_TERMS = 9


@cache
def _debye() -> list[list[float]]:
    """Row `k` holds the coefficients of Debye's polynomial `u_k(p) / p^k`, in rising powers of `p^2`."""
    # A polynomial maps each power to its exact coefficient. Each follows from the one before by
    # `u_{k+1}(p) = p^2 (1 - p^2) u_k'(p) / 2 + (the integral of (1 - 5 t^2) u_k(t) from 0 to p) / 8`.
    polynomial = {0: Fraction(1)}
    rows = []
    for k in range(_DEBYE_TERMS):
        rows.append([float(polynomial[k + 2 * j]) for j in range(k + 1)])
        following: dict[int, Fraction] = {}
        for power, value in polynomial.items():
            one_up = Fraction(power, 2) + Fraction(1, 8 * (power + 1))
            three_up = Fraction(power, 2) + Fraction(5, 8 * (power + 3))
            following[power + 1] = following.get(power + 1, 0) + value * one_up
            following[power + 3] = following.get(power + 3, 0) - value * three_up
        polynomial = following
    return rows


def _horner(coefficients: list, x: Array) -> Array:
    """The polynomial with these coefficients, in rising powers, at `x`."""
    total = coefficients[-1] + 0 * x
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def log_scaled_bessel(order: Array, z: Array) -> Array:
    """`log(I(order, z) exp(-z))` for `order > -1` and `z > 0`, to about 1e-10.

    It is the power series where `hypot(order, z)` is small, and Debye's uniform expansion elsewhere.
    """
    small = order**2 + z**2 < _SWITCH**2
    # Both branches are evaluated everywhere, so each gets a harmless argument where it is not used.
    near = jnp.where(small, z, 1)
    far = jnp.where(small, _SWITCH, z)

    k = jnp.arange(1, _SERIES_TERMS + 1, dtype=z.dtype)
    # Powers are of (z / switch)^2, so that the coefficients stay within the range of float32.
    terms = jnp.cumprod(_SWITCH**2 / 4 / (k * (k + order)))
    leading = order * jnp.log(near / 2) - gammaln(order + 1) - near
    series = leading + jnp.log(_horner([1, *terms], (near / _SWITCH) ** 2))

    radius = jnp.sqrt(order**2 + far**2)
    polynomials = [_horner(row, (order / radius) ** 2) for row in _debye()]
    correction = _horner(polynomials, 1 / radius)
    exponent = order**2 / (radius + far) - order * jnp.arcsinh(order / far)
    uniform = exponent + jnp.log(correction / jnp.sqrt(2 * math.pi * radius))
    # Without the barrier, the GPU compiler spends minutes on fusing these long polynomials into a batch's solver.
    return lax.optimization_barrier(jnp.where(small, series, uniform))


# --- The transition law and the process ---


class _NoncentralChiSquare(Shock):
    """The noncentral chi-square law with `df` degrees of freedom and noncentrality `shift`."""

    data = ("df", "shift")

    def __init__(self, df: Array, shift: Array) -> None:
        self.df = df
        self.shift = shift
        self.mean = df + shift
        self.std = xp.sqrt(2 * df + 4 * shift)

    def log_density(self, z: Array) -> Array:
        x = self.mean + self.std * z
        inside = x > 0
        root = xp.sqrt(xp.where(inside, x, 1))
        center = xp.sqrt(xp.maximum(self.shift, 1e-20))
        order = self.df / 2 - 1
        bessel = log_scaled_bessel(order, root * center)
        density = order * xp.log(root / center) - (root - center) ** 2 / 2 + bessel
        return xp.where(inside, density + xp.log(self.std / 2), -xp.inf)

    def _characteristic(self, u: Array) -> Array:
        t = u / self.std
        damped = self.shift / (1 + 4 * t**2)
        angle = self.df / 2 * xp.arctan(2 * t) + (damped - self.mean) * t
        size = xp.exp(-2 * damped * t**2 - self.df / 4 * xp.log1p(4 * t**2))
        return wave(angle, size)

    def standard_moments(self, count: int) -> list[Array | float]:
        cumulants: list[Array | float] = [0.0, 1.0]
        for k in range(3, count + 1):
            cumulants.append(math.factorial(k - 1) * (self.df + k * self.shift) * (2 / self.std) ** k / 2)
        return moments_from_cumulants(cumulants[:count])


class CIR(MarkovProcess):
    """`dx = kappa (theta - x) dt + sigma sqrt(x) dW`, observed every `dt`, with its exact transition law.

    The automatic grid is even in `sqrt(x)`, where the shock's size does not depend on the level. The
    Feller condition is not required.

    Args:
        kappa: The speed of mean reversion.
        theta: The mean.
        sigma: The coefficient of the diffusion.
        dt: The length of a period, in the time unit of `kappa` and `sigma`.

    Examples:
        >>> chain = jd.maxent(jd.CIR(kappa=0.5, theta=0.04, sigma=0.1, dt=0.25), 15)
        >>> print(f"{chain.mean():.8f} {chain.cov():.8f}")
        0.04000000 0.00040000
    """

    data = ("kappa", "theta", "sigma", "dt")
    grids = ON_INTERVAL
    _has_stationary_law = True

    def __init__(self, *, kappa: Numbers, theta: Numbers, sigma: Numbers, dt: Numbers) -> None:
        self.kappa, self.theta, self.sigma, self.dt = as_scalars(kappa=kappa, theta=theta, sigma=sigma, dt=dt)
        self.check()

    def rules(self) -> Iterable[Rule]:
        return [positive(name, getattr(self, name)) for name in self.data]

    @property
    def _gamma(self) -> tuple[Array, Array]:
        """The shape and the scale of the stationary gamma law."""
        scale = xp.asarray(self.sigma**2 / (2 * self.kappa), self.dtype)
        return self.theta / scale, scale

    def scales(self, k: int) -> Scales:
        shape, scale = self._gamma
        std = xp.sqrt(shape) * scale
        mean = shape * scale
        shock_std = std * xp.sqrt(-xp.expm1(-2 * self.kappa * self.dt))
        return Scales(mean, std, shock_std)

    def conditional(self, k: int, now: Sequence[Array], ahead: Sequence[Array]) -> Conditional:
        shape, scale = self._gamma
        # The next value is `unit` times a noncentral chi-square.
        unit = -scale * xp.expm1(-self.kappa * self.dt) / 2
        law = _NoncentralChiSquare(2 * shape, now[0] * xp.exp(-self.kappa * self.dt) / unit)
        return Conditional(unit * law.mean, unit * law.std, law)

    def interval(self, k: int, n: int, span: Array | None) -> tuple[Array, Array]:
        low, high = super().interval(k, n, span)
        # The grid has to stay above zero.
        return xp.maximum(low, high / (2 * n) ** 2), high

    def auto_nodes(self, k: int, n: int, below: Array, above: Array) -> Nodes:
        shape, scale = self._gamma
        # These are roughly the mean and the standard deviation of `sqrt(x)`.
        center = xp.sqrt(shape * scale)
        std = xp.sqrt(scale) / 2
        high = center + above * std
        # Near zero the root's density is its power `2 shape - 1`. Even nodes weigh that rightly if the first is this
        # many steps from zero, which is close to a root of Hurwitz's zeta function at `1 - 2 shape`.
        steps = xp.log1p(2 * shape) / math.log(4)
        floor = high * steps / (n - 1 + steps)
        roots = quadrature.even(xp.maximum(center - below * std, floor), high, n, self.dtype).points
        return Nodes(roots**2, xp.log(roots / roots.mean()))

    def log_weight(self, values: Sequence[Array]) -> Array:
        shape, scale = self._gamma
        return (shape - 1) * xp.log(xp.maximum(values[0] / scale, 1e-6)) - values[0] / scale

    def auto_spans(self, k: int, shape: tuple[int, ...], moments: int) -> tuple[Array, Array]:
        def rows(below: Array, above: Array) -> tuple[Array, Array, Array, Array]:
            points, log_weights, *_ = self.auto_nodes(k, shape[k], below, above)
            law = self.conditional(k, [points], ())
            return points, law.mean, law.std, self.log_weight([points]) + log_weights

        _, std, shock_std = self.scales(k)
        return feasible_spans(rows, balanced_span(shape[k], std / shock_std, moments), symmetric=False)

    def _stationary_moments(self) -> tuple[Array, Array]:
        population = self.population()
        return population.mean, population.cov

    def _stationary_characteristic(self, frequencies: Array) -> Array:
        """`E[exp(i t (x - theta))]` under the gamma law."""
        shape, scale = self._gamma
        t = scale * frequencies[:, 0]
        return wave(shape * (xp.arctan(t) - t), xp.exp(-shape / 2 * xp.log1p(t**2)))

    def population(self) -> Population:
        shape, scale = (x[None] for x in self._gamma)
        variance = (shape * scale**2)[None]
        autocov = variance * xp.exp(-self.kappa * self.dt)
        return Population(
            mean=shape * scale,
            cov=variance,
            autocov=autocov,
            skewness=2 / xp.sqrt(shape),
            kurtosis=3 + 6 / shape,
        )
