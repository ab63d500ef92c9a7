"""Fit an autoregression."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxdisc.base.checks import is_traced, whole
from jaxdisc.base.linalg import dot, epsilon, solve


def least_squares(series: Array, lags: int) -> tuple[Array, Array, Array, int]:
    """The coefficients `(p, K, K)`, the intercept, the residuals and their degrees of freedom."""
    series, lags = series.reshape(len(series), -1), whole("lags", lags, 1)
    length, size = series.shape
    freedom = length - lags - size * lags - 1
    if freedom < size:
        raise ValueError(
            f"data has {length} rows, too few for {size} variables and lags={lags}: pass at least "
            f"{length - freedom + size}, with one row per period."
        )
    past = jnp.concatenate([series[lags - lag : length - lag] for lag in range(1, lags + 1)], axis=1)
    regressors, targets = (x - x.mean(0, keepdims=True) for x in (past, series[lags:]))
    r = jnp.linalg.qr(lax.stop_gradient(regressors), mode="r")
    collinear = (jnp.abs(jnp.diagonal(r)) <= 64 * epsilon(r) * jnp.sqrt((past**2).sum(0))).any()
    if not is_traced(collinear) and collinear:
        raise ValueError("data has a column that is constant or that the others determine: drop it.")
    # The factor only preconditions, because the derivative of `qr` multiplies at reduced precision.
    q = solve_triangular(r, regressors.T, trans=1)
    slopes = solve_triangular(r, solve(dot(q, q.T), dot(q, targets)))
    intercept = series[lags:].mean(0) - dot(past.mean(0), slopes)
    return (
        slopes.reshape(lags, size, size).transpose(0, 2, 1),
        intercept,
        targets - dot(regressors, slopes),
        freedom,
    )
