"""Fit an autoregression."""

from typing import NamedTuple

from jax import Array

from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import is_traced, whole
from jaxdisc.base.linalg import dot, epsilon, solve
from jaxdisc.base.programs import is_plain, on_host
from jaxdisc.inputs.series import unbroken


class Fit(NamedTuple):
    """The coefficients `(p, K, K)` and the intercept, with the regressors `(N, p K)`, the residuals and their `cov`."""

    coefs: Array
    intercept: Array
    past: Array
    residuals: Array
    cov: Array


def _lagged(series: Array, lags: int) -> tuple[Array, Array]:
    """The lags `(N, p K)` and the values `(N, K)` of each period that has its lags, and so follows no gap."""
    series, lags = series.reshape(len(series), -1), whole("lags", lags, 1)
    (length, size), rows = series.shape, unbroken(series, lags)
    count = length - lags if rows is None else len(rows)
    if (lacking := size * (lags + 1) + 1 - count) > 0:
        have = f"{length} rows" if rows is None else f"{count} moves outside its gaps"
        needed = lacking + (length if rows is None else count)
        raise ValueError(
            f"data has {have}, too few for {size} variables and lags={lags}: pass at least {needed}, with one row per "
            "period."
        )
    past = xp.concatenate([series[lags - lag : length - lag] for lag in range(1, lags + 1)], axis=1)
    return (past, series[lags:]) if rows is None else (past[rows], series[lags:][rows])


def least_squares(series: Array, lags: int) -> Fit:
    """The regression of a series on its lags and a constant. The covariance is corrected for degrees of freedom."""
    if is_plain() and not xp.on_host:
        return on_host(least_squares, series, whole("lags", lags, 1))
    past, now = _lagged(series, lags)
    size, freedom = now.shape[1], len(now) - past.shape[1] - 1
    regressors, targets = (x - x.mean(0, keepdims=True) for x in (past, now))
    r = xp.linalg.qr(xp.stop_gradient(regressors), mode="r")
    collinear = (xp.abs(xp.diagonal(r)) <= 64 * epsilon(r) * xp.sqrt((past**2).sum(0))).any()
    if not is_traced(collinear) and collinear:
        raise ValueError("data has a column that is constant or that the others determine: drop it.")
    # The factor only preconditions, because the derivative of `qr` multiplies at reduced precision.
    q = solve(r.T, regressors.T)
    slopes = solve(r, solve(dot(q, q.T), dot(q, targets)))
    intercept = now.mean(0) - dot(past.mean(0), slopes)
    coefs = slopes.reshape(-1, size, size).transpose(0, 2, 1)
    residuals = targets - dot(regressors, slopes)
    return Fit(coefs, intercept, past, residuals, dot(residuals.T, residuals) / freedom)
