"""The reduced VAR `s' = A s + e` that a cloud discretizes, with `Cov(s) = I` and a shock in every direction.

With one lag, that is only a whitening. With more, `s` holds `x` and some combinations of its forecasts, and a share of
each shock is announced early (see `processes/forecasts.py`). More combinations forget less, and a smaller share spoils
the conditional variance less, but both leave fewer points within reach of a row. All three are known in closed form, so
the choice is made before anything is built. The input is concrete, and everything here runs on the host.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxdisc.base.linalg import cholesky, diagonal, solve
from jaxdisc.processes.forecasts import by_lag, forecast_law
from jaxdisc.processes.var import VAR

# The most dimensions that a cloud may have, and the most of those that are forecasts.
MOST_DIMENSIONS, _MOST_FORECASTS = 16, 8
# The periods over which forecasts are judged.
HORIZON = 20
# The shares of a shock that may be announced early.
_SHARES = np.geomspace(0.003, 0.25, 32)
# The descent on the combinations takes this many rounds, each with this many pairs of opposite steps.
_ROUNDS, _PAIRS = 150, 8


class Reduction(NamedTuple):
    """A choice of the reduced VAR with what it loses, or a stack of them.

    Attributes:
        directions: `(r, pK)`, the combinations of `x` and its forecasts that are kept.
        announced: The share of each shock that is announced early.
        forgotten: The largest error in an autocorrelation of `x`, over the horizon.
        drift: The error in the forecast of a variable's sum over twice the horizon, in that sum's deviations. It is
            halfway between the worst variable's and the average.
        variance_error: The largest relative error in a conditional variance.
        room: `N sqrt(det Q) / r^1.5`, for `N` states and shocks of covariance `Q`. Below one, too few points lie within
            reach of a row.
    """

    directions: Any
    announced: Any
    forgotten: Any
    drift: Any
    variance_error: Any
    room: Any

    @property
    def cost(self) -> Any:
        """Roughly the error of the cloud. A reduction that forgets nothing gets a head start."""
        memory = 1.5 * (self.forgotten + self.drift) + 0.02 * (self.forgotten > 1e-6)
        crowding = 0.035 / self.room + 0.05 * np.maximum(1 / self.room - 1, 0)
        return np.nan_to_num(memory + self.variance_error / 3 + crowding, nan=np.inf)

    def best(self) -> "Reduction":
        """The member of a stack with the least cost."""
        return Reduction(*(x[self.cost.argmin()] for x in self))


class _Judge:
    """Scores reductions of one VAR for a number of states.

    Attributes:
        components: `x`, and then the principal components of its forecasts net of `x`, as rows with unit variance.
    """

    def __init__(self, process: VAR, n_states: int) -> None:
        coefs, self.shocks, self.n_states = (
            by_lag(process.coefs).astype(float),
            process.cov.astype(float),
            n_states,
        )
        size, (self.matrix, cov) = len(self.shocks), forecast_law(coefs, self.shocks, 0.0)
        # The covariance is linear in the share that is announced.
        self.cov, self.slope = cov, forecast_law(coefs, self.shocks, float(len(coefs) > 1))[1] - cov
        ahead: Any = np.array([np.linalg.matrix_power(self.matrix, h + 1)[:size] for h in range(2 * HORIZON)])
        self.stds = np.sqrt(diagonal(cov)[:size])
        self.autocovs, self.sums = ahead[:HORIZON] @ cov[:, :size], ahead.sum(0)
        weights = np.arange(2 * HORIZON)[::-1]
        self.sum_variances = 2 * HORIZON * self.stds**2 + 2 * weights @ diagonal(ahead @ cov[:, :size])

        forecasts = solve(cholesky(cov[:size, :size]), ahead[:, :, size:]).reshape(
            2 * HORIZON * size, len(cov) - size
        )
        rest = cov[size:, size:] - cov[size:, :size] @ solve(cov[:size, :size], cov[:size, size:])
        variances, vectors = np.linalg.eigh(forecasts @ rest @ forecasts.T)
        leading = np.flatnonzero(variances > 1e-12)[::-1][: len(rest)]
        components = (vectors[:, leading] / np.sqrt(variances[leading])).T @ forecasts
        self.components = np.r_[
            np.eye(size, len(cov)) / self.stds[:, None], np.pad(components, ((0, 0), (size, 0)))
        ]

    def __call__(self, directions: np.ndarray, shares: np.ndarray) -> Reduction:
        """The stack of reductions with these directions `(B, r, pK)` and shares `(B,)`."""
        size, order = len(self.shocks), directions.shape[1]
        loadings = (self.cov + shares[:, None, None] * self.slope) @ directions.mT
        cov, autocov = directions @ loadings, directions @ self.matrix @ loadings
        coefs = solve(cov, autocov.mT).mT
        noise, rows = cov - coefs @ autocov.mT, [coefs[:, :size] * self.stds[:, None]]
        while len(rows) < 2 * HORIZON:
            rows.append(rows[-1] @ coefs)
        ahead = np.array(rows)
        gaps = (ahead[:HORIZON] @ cov[:, :, :size] * self.stds - self.autocovs[:, None]) / np.outer(
            self.stds, self.stds
        )
        forgotten = abs(gaps).max((0, 2, 3))
        # The reduced VAR's forecast of each sum, against the true one from the forecasts that its state implies.
        missed = ahead.sum(0) - self.sums @ solve(cov, loadings.mT).mT
        drift = np.sqrt(abs(diagonal(missed @ cov @ missed.mT)) / self.sum_variances)
        variance_error = abs(diagonal(noise)[:, :size] * self.stds**2 / diagonal(self.shocks) - 1).max(1)
        room = self.n_states * np.sqrt(np.linalg.det(noise) / np.linalg.det(cov)) / order**1.5
        return Reduction(
            directions, shares, forgotten, (drift.max(1) + drift.mean(1)) / 2, variance_error, room
        )


def _improved(judge: _Judge, best: Reduction) -> Reduction:
    """A reduction after a random descent that mixes the components that were dropped into those that were kept."""
    (order, _), size = best.directions.shape, len(judge.shocks)
    random, radius, dropped = np.random.RandomState(0), 0.1, judge.components[order:]
    for _ in range(_ROUNDS if len(dropped) and order > size else 0):
        steps = (
            radius * random.normal(size=(_PAIRS, order, len(dropped))) * (np.arange(order) >= size)[:, None]
        )
        changes = np.exp(radius * random.normal(size=_PAIRS))
        shares = np.clip(best.announced * np.r_[changes, 1 / changes], _SHARES[0], _SHARES[-1])
        found = judge(best.directions + np.r_[steps, -steps] @ dropped, shares).best()
        best, radius = (found, 1.3 * radius) if found.cost < best.cost else (best, 0.85 * radius)
    return best


def reduce(process: VAR, n_states: int) -> Reduction:
    """The reduction that suits this many states."""
    judge, size = _Judge(process, n_states), len(process.cov)
    shares = _SHARES if len(judge.cov) > size else np.zeros(1)
    orders = range(size, min(len(judge.components), size + _MOST_FORECASTS, MOST_DIMENSIONS) + 1)
    options = [
        judge(judge.components[None, :order].repeat(len(shares), 0), shares).best() for order in orders
    ]
    leaders = sorted(options, key=lambda x: x.cost)[:3]
    return min((_improved(judge, x) for x in leaders), key=lambda x: x.cost)
