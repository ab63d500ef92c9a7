"""Fit an autoregression by least squares, for every family that can be estimated from a series.

    x[t] = intercept + coefs[0] @ x[t-1] + ... + coefs[p-1] @ x[t-p] + residual[t]

Periods whose lags reach across a gap in the data are left out. The fit is differentiable in the data.
"""

from typing import NamedTuple

from jax import Array

from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import is_traced, whole
from jaxdisc.base.linalg import dot, epsilon, solve
from jaxdisc.base.programs import is_plain, on_host
from jaxdisc.inputs.series import unbroken


class Fit(NamedTuple):
    """A regression of `K` variables on `p` lags, over `N` periods.

    Attributes:
        coefs: `(p, K, K)`, with one equation to a row.
        intercept: `(K,)`.
        past: The regressors, `(N, p K)`.
        residuals: `(N, K)`.
        cov: The covariance of the residuals, `(K, K)`.
    """

    coefs: Array
    intercept: Array
    past: Array
    residuals: Array
    cov: Array


def _lagged(series: Array, lags: int, used: list[int]) -> tuple[Array, Array]:
    """The lags of the `used` variables and the values of all, in each period that has its lags, and follows no gap."""
    lags = whole("lags", lags, 1)
    length, size = series.shape
    rows = unbroken(series, lags)
    count = length - lags if rows is None else len(rows)
    # Each equation has a constant beside its lags, and a covariance of full rank takes `size` more periods.
    lacking = len(used) * lags + 1 + size - count
    if lacking > 0:
        if rows is None:
            have = f"{length} rows"
            needed = lacking + length
        else:
            have = f"{count} moves outside its gaps"
            needed = lacking + count
        raise ValueError(
            f"data has {have}, too few for {size} variables and lags={lags}: pass at least {needed}, with one row per "
            "period."
        )
    past = xp.concatenate(
        [series[lags - lag : length - lag, xp.asarray(used)] for lag in range(1, lags + 1)], axis=1
    )
    now = series[lags:]
    if rows is None:
        return past, now
    return past[rows], now[rows]


def least_squares(series: Array, lags: int, transient: tuple[int, ...] = ()) -> Fit:
    """The regression of a series on its lags and a constant. The covariance is corrected for degrees of freedom.

    The lags of the `transient` variables are left out, and get coefficients of zero.
    """
    if is_plain() and not xp.on_host:
        return on_host(least_squares, series, whole("lags", lags, 1), transient)
    series = series.reshape(len(series), -1)
    size = series.shape[1]
    used = [k for k in range(size) if k not in transient]
    past, now = _lagged(series, lags, used)
    freedom = len(now) - past.shape[1] - 1
    regressors = past - past.mean(0, keepdims=True)
    targets = now - now.mean(0, keepdims=True)
    # The diagonal of `r` is what is left of each regressor after the earlier ones, and must exceed rounding error.
    r = xp.linalg.qr(xp.stop_gradient(regressors), mode="r")
    rounding = 64 * epsilon(r) * xp.sqrt((past**2).sum(0))
    collinear = (xp.abs(xp.diagonal(r)) <= rounding).any()
    if not is_traced(collinear) and collinear:
        raise ValueError("data has a column that is constant or that the others determine: drop it.")
    # The factor only preconditions, because the derivative of `qr` multiplies at reduced precision.
    q = solve(r.T, regressors.T)
    slopes = solve(r, solve(dot(q, q.T), dot(q, targets)))
    intercept = now.mean(0) - dot(past.mean(0), slopes)
    coefs = slopes.reshape(-1, len(used), size).transpose(0, 2, 1)
    if transient:
        coefs = dot(coefs, xp.eye(size, dtype=coefs.dtype)[xp.asarray(used)][None])
    residuals = targets - dot(regressors, slopes)
    cov = dot(residuals.T, residuals) / freedom
    return Fit(coefs, intercept, past, residuals, cov)
