"""A VAR with `p` lags in the state `(x[t], E x[t+1], ..., E x[t+p-1])`, which a point cloud uses in place of the lags.

A cloud cannot shift lags exactly, so it needs a shock in every direction of its state. Forecasts get one if a share of
each shock is announced 1 to `p - 1` periods early. That leaves the law of `x` as it is, and lowers its variance given
the state by that share.
"""

from typing import Any

from jax import Array

from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import companion, dot, lyapunov
from jaxdisc.processes.markov import Axis, MarkovProcess, Population
from jaxdisc.processes.shocks import wave


def by_lag(coefs: Array) -> Array:
    """A VAR's coefficients as `(p, K, K)`."""
    return coefs if coefs.ndim == 3 else coefs[None]


def forecast_map(coefs: Array) -> Array:
    """The `(pK, pK)` matrix that takes the history `(x[t], x[t-1], ...)` to the forecasts, both less their mean."""
    lags, size, _ = coefs.shape
    rows, matrix = [xp.eye(size, lags * size, dtype=coefs.dtype)], companion(coefs)
    while len(rows) < lags:
        rows.append(dot(rows[-1], matrix))
    return xp.concatenate(rows)


def forecast_law(coefs: Array, cov: Array, announced: float) -> tuple[Array, Array]:
    """The coefficients and the stationary covariance of the forecasts, when this share of each shock comes early."""
    lags, size, _ = coefs.shape
    last = coefs[::-1].transpose(1, 0, 2).reshape(size, -1)
    matrix = xp.concatenate([xp.eye((lags - 1) * size, lags * size, size, dtype=coefs.dtype), last])
    responses, shocks = forecast_map(coefs)[:, :size], 0 * matrix
    for lead in range(lags):
        delayed = xp.pad(responses[: (lags - lead) * size], ((lead * size, 0), (0, 0)))
        shocks += (announced / (lags - 1) if lead else 1 - announced) * dot(delayed, cov, delayed.T)
    return matrix, lyapunov(matrix, shocks)


def forecast_names(variables: tuple[str, ...] | None, size: int, lags: int) -> tuple[str, ...] | None:
    """The names of that state's columns. With lags there always are some, since the columns are not the usual ones."""
    if lags == 1:
        return variables
    own = variables or tuple(f"x{k + 1}" for k in range(size))
    return tuple(f"E {name}[+{lead}]" if lead else name for lead in range(lags) for name in own)


class Forecasts(MarkovProcess):
    """What is true of `x` given that state, against which a cloud is measured. The forecasts themselves are not."""

    data = ("coefs", "cov", "mean")
    static = ("names",)
    _has_stationary_law = _portable = True

    def __init__(self, var: Any) -> None:
        self.coefs, self.cov, self.mean, self.names = var.coefs, var.cov, var.mean, var.variables

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (Axis(tuple(range(len(self.mean)))),) * len(self.mean)

    @property
    def _measured(self) -> slice:  # type: ignore[override]
        return slice(len(self.mean))

    def conditional_moments(self, state: Array) -> tuple[Array, Array]:
        return state[..., len(self.mean) : 2 * len(self.mean)], self.cov

    def _characteristic(self, state: Array, frequencies: Array) -> Array:
        drift = self.conditional_moments(state)[0] - state[..., self._measured]
        return wave(dot(drift, frequencies.T), _damping(frequencies, self.cov))

    def _stationary_moments(self) -> tuple[Array, Array]:
        return self.population()[:2]

    def _stationary_characteristic(self, frequencies: Array) -> Array:
        return wave(0 * frequencies[:, 0], _damping(frequencies, self.population().cov))

    def population(self) -> Population:
        size, cov = len(self.mean), forecast_law(self.coefs, self.cov, 0.0)[1]
        zero = xp.zeros_like(self.mean)
        return Population(self.mean, cov[:size, :size], cov[size : 2 * size, :size], zero, zero + 3)


def _damping(frequencies: Array, cov: Array) -> Array:
    return xp.exp(-(dot(frequencies, cov) * frequencies).sum(1) / 2)


def truth_for(chain: Any, process: Any) -> MarkovProcess:
    """What to measure a chain against: the process, unless the chain is a cloud whose columns are its forecasts."""
    has_lags = hasattr(process, "variables") and process.coefs.ndim == 3
    return Forecasts(process) if chain._announced and has_lags else process
