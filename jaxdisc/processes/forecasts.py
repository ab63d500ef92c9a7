"""A VAR with `p` lags in the state `(x[t], E x[t+1], ..., E x[t+p-1])`, which a point cloud uses in place of the lags.

A cloud cannot shift lags exactly, so it needs a shock in every direction of its state. Forecasts get one if a share of
each shock is announced 1 to `p - 1` periods early. That leaves the law of `x` as it is, and lowers its variance given
the state by that share.
"""

from typing import Any

from jax import Array

from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import companion, dot, lyapunov
from jaxdisc.processes.markov import Axis, MarkovProcess, Population, default_names
from jaxdisc.processes.shocks import wave


def by_lag(coefs: Array) -> Array:
    """A VAR's coefficients as `(p, K, K)`."""
    return coefs if coefs.ndim == 3 else coefs[None]


def forecast_map(coefs: Array) -> Array:
    """The `(pK, pK)` matrix that takes the history `(x[t], x[t-1], ...)` to the forecasts, both less their mean."""
    lags, size, _ = coefs.shape
    rows = [xp.eye(size, lags * size, dtype=coefs.dtype)]
    matrix = companion(coefs)
    while len(rows) < lags:
        rows.append(dot(rows[-1], matrix))
    return xp.concatenate(rows)


def forecast_law(coefs: Array, cov: Array, announced: float) -> tuple[Array, Array]:
    """The coefficients and the stationary covariance of the forecasts, when this share of each shock comes early."""
    lags, size, _ = coefs.shape
    # Each forecast moves up one place, and the last follows from the VAR's equation.
    last = coefs[::-1].transpose(1, 0, 2).reshape(size, -1)
    shift = xp.eye((lags - 1) * size, lags * size, size, dtype=coefs.dtype)
    matrix = xp.concatenate([shift, last])
    responses = forecast_map(coefs)[:, :size]
    shocks = 0 * matrix
    for lead in range(lags):
        # News of a shock that is `lead` periods away moves only the forecasts from that horizon on.
        delayed = xp.pad(responses[: (lags - lead) * size], ((lead * size, 0), (0, 0)))
        share = announced / (lags - 1) if lead else 1 - announced
        shocks += share * dot(delayed, cov, delayed.T)
    return matrix, lyapunov(matrix, shocks)


def forecast_names(variables: tuple[str, ...] | None, size: int, lags: int) -> tuple[str, ...] | None:
    """The names of that state's columns. With lags there always are some, since the columns are not the usual ones."""
    if lags == 1:
        return variables
    current = variables or default_names(size)
    names = list(current)
    for lead in range(1, lags):
        names += [f"E {name}[+{lead}]" for name in current]
    return tuple(names)


class Forecasts(MarkovProcess):
    """The true law of `x` given that state, against which a cloud is measured. The forecasts are not measured."""

    data = ("coefs", "cov", "mean")
    static = ("names",)
    _has_stationary_law = _portable = True

    def __init__(self, var: Any) -> None:
        self.coefs = var.coefs
        self.cov = var.cov
        self.mean = var.mean
        self.names = var.variables

    @property
    def axes(self) -> tuple[Axis, ...]:
        size = len(self.mean)
        return (Axis(tuple(range(size))),) * size

    @property
    def _measured(self) -> slice:  # type: ignore[override]
        return slice(len(self.mean))

    def conditional_moments(self, state: Array) -> tuple[Array, Array]:
        size = len(self.mean)
        next_forecast = state[..., size : 2 * size]
        return next_forecast, self.cov

    def _characteristic(self, state: Array, frequencies: Array) -> Array:
        mean, _ = self.conditional_moments(state)
        drift = mean - state[..., self._measured]
        return wave(dot(drift, frequencies.T), _damping(frequencies, self.cov))

    def _stationary_moments(self) -> tuple[Array, Array]:
        population = self.population()
        return population.mean, population.cov

    def _stationary_characteristic(self, frequencies: Array) -> Array:
        return wave(0 * frequencies[:, 0], _damping(frequencies, self.population().cov))

    def population(self) -> Population:
        size = len(self.mean)
        _, cov = forecast_law(self.coefs, self.cov, 0.0)
        zero = xp.zeros_like(self.mean)
        return Population(
            mean=self.mean,
            cov=cov[:size, :size],
            autocov=cov[size : 2 * size, :size],
            skewness=zero,
            kurtosis=zero + 3,
        )


def _damping(frequencies: Array, cov: Array) -> Array:
    """The characteristic function of a centered normal law, `exp(-t' cov t / 2)`, for each row `t` of `frequencies`."""
    return xp.exp(-(dot(frequencies, cov) * frequencies).sum(1) / 2)


def truth_for(chain: Any, process: Any) -> MarkovProcess:
    """What to measure a chain against: the process, unless the chain is a cloud whose columns are its forecasts."""
    has_lags = hasattr(process, "variables") and process.coefs.ndim == 3
    return Forecasts(process) if chain._announced and has_lags else process
