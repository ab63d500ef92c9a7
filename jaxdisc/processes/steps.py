"""The parameters of a Gaussian autoregression that is observed at another interval.

If `x' = A x + e` has the stationary covariance `V`, then the same process seen every `s` periods has the coefficients
`A^s` and the innovation covariance `V - A^s V (A^s)'`. For a fractional `s` the power may not be real, or that
difference may not be a covariance. No such process exists then.
"""

from fractions import Fraction

from jax import Array

from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import show
from jaxdisc.base.linalg import by_precision, diagonal, dot, lyapunov
from jaxdisc.base.powers import real_power, why_no_power
from jaxdisc.base.programs import always, program

_REFIT = "Fit the process to data of that frequency instead"


@program(static=1, host=always)
def ar1_at_step(fraction: Fraction | None, step: Array, rho: Array, sigma: Array) -> tuple[Array, Array]:
    """The `rho` and `sigma` of an AR(1) seen every `step` periods. `fraction` is `step` as a ratio, if one is known."""
    # A negative number has a real power only if the denominator is odd.
    is_real = fraction is not None and fraction.denominator % 2 == 1
    if xp.on_host and rho < 0 and not is_real:
        raise ValueError(
            f"rho={show(rho)} is negative, so it has no real power {show(step)}: no AR(1) with that period agrees "
            f"with this one. {_REFIT}."
        )
    if fraction == 1:
        power = rho
    elif fraction is not None and fraction.denominator == 1 and fraction > 1:
        power = rho**fraction.numerator
    else:
        # A traced step may still be whole.
        sign = xp.where(step % 1 == 0, 1 - 2 * (step % 2), xp.nan)
        if fraction is not None and is_real:
            sign = xp.full_like(sign, (-1.0) ** fraction.numerator)
        power = xp.where(rho < 0, sign, 1) * xp.abs(rho) ** step
    # This form of (1 - rho^(2 step)) / (1 - rho^2) keeps its digits for a root near one.
    logarithm = 2 * xp.log(xp.where(rho == 0, 0.5, xp.abs(rho)))
    share = xp.where(rho == 0, 1, xp.expm1(step * logarithm) / xp.expm1(logarithm))
    return power, sigma * xp.sqrt(share)


@program(host=always)
def ar1_of_diffusion(kappa: Array, sigma: Array, dt: Array) -> tuple[Array, Array]:
    """The `rho` and `sigma` of an Ornstein-Uhlenbeck process seen at intervals of `dt`."""
    rho = xp.exp(-kappa * dt)
    std = sigma * xp.sqrt(-xp.expm1(-2 * kappa * dt) / (2 * kappa))
    return rho, std


def _over_whole_periods(coefs: Array, cov: Array, count: int) -> tuple[Array, Array]:
    """The `coefs` and `cov` over `count` periods, by repeated squaring.

    The shocks of those periods add up. Nothing is subtracted, so a singular covariance keeps its zeros.
    """
    if count == 1:
        return coefs, cov
    half_power, half_total = _over_whole_periods(coefs, cov, count // 2)
    power = dot(half_power, half_power)
    total = half_total + dot(half_power, half_total, half_power.T)
    if count % 2:
        return dot(coefs, power), cov + dot(coefs, total, coefs.T)
    return power, total


@program(static=1, host=always)
def var_at_step(fraction: Fraction | None, step: Array, coefs: Array, cov: Array) -> tuple[Array, Array]:
    """The `coefs` and `cov` of a one-lag VAR seen every `step` periods."""
    if fraction is not None and fraction.denominator == 1:
        return _over_whole_periods(coefs, cov, fraction.numerator)
    # Each variable is measured in its own standard deviations, so that the tolerances do not depend on units.
    variances = xp.stop_gradient(diagonal(lyapunov(coefs, cov)))
    stds = xp.sqrt(xp.where(variances > 0, variances, 1))
    ratios = stds[:, None] / stds[None]
    products = stds[:, None] * stds[None]
    coefs = coefs / ratios
    cov = cov / products
    power = real_power(coefs, step, fraction)
    if xp.on_host and xp.isnan(power).any():
        raise ValueError(f"No VAR has step={show(step)}, because coefs {why_no_power(coefs)}. {_REFIT}.")
    stationary = lyapunov(coefs, cov)
    shocks = stationary - dot(power, stationary, power.T)
    shocks = (shocks + shocks.T) / 2
    if xp.on_host and xp.linalg.eigvalsh(shocks)[0] < -by_precision(cov, 1e-14, 1e-6):
        raise ValueError(
            f"No VAR has step={show(step)}: with the principal root of coefs, some combination of its shocks would "
            f"need a negative variance. This VAR's shocks are too nearly singular to be sums of smaller ones. {_REFIT}."
        )
    return power * ratios, shocks * products
