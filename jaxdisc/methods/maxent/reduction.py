"""A VAR reduced to `s' = A s + e`, with few dimensions and a shock in every direction, for a cloud or a fitted chain.

With one lag, the reduction is only a whitening. With more, `s` holds `x` and some combinations of its forecasts, and a
share of each shock is announced early (see `processes/forecasts.py`). More combinations forget less, and a smaller
share spoils the conditional variance less, but both leave fewer points within reach of a row. All three effects are
known in closed form, so the choice is made before anything is built. The input is concrete, and the choice runs on the
host.

In shapes, `K` counts the variables, `p` the lags, and `r` the dimensions of `s`.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxdisc.base.linalg import cholesky, diagonal, solve
from jaxdisc.processes.forecasts import by_lag, forecast_law
from jaxdisc.processes.var import VAR

# The most dimensions that a reduced VAR may have, and the most of those that are forecasts.
MOST_DIMENSIONS = 16
_MOST_FORECASTS = 8
# The periods over which forecasts are judged.
HORIZON = 20
# The shares of a shock that may be announced early.
_SHARES = np.geomspace(0.003, 0.25, 32)
# The descent on the combinations takes this many rounds, each with this many pairs of opposite steps.
_DESCENT_ROUNDS = 150
_STEP_PAIRS = 8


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

    directions: np.ndarray
    announced: np.ndarray
    forgotten: Any
    drift: Any
    variance_error: Any
    room: Any

    @property
    def cost(self) -> np.ndarray:
        """Roughly the error of the cloud. A reduction that forgets nothing gets a head start."""
        forgets = self.forgotten > 1e-6
        memory = 1.5 * (self.forgotten + self.drift) + 0.02 * forgets
        crowding = 0.035 / self.room + 0.05 * np.maximum(1 / self.room - 1, 0)
        return np.nan_to_num(memory + self.variance_error / 3 + crowding, nan=np.inf)

    def best(self) -> "Reduction":
        """The member of a stack with the least cost."""
        index = self.cost.argmin()
        return Reduction(*(field[index] for field in self))


class _Judge:
    """Scores reductions of one VAR for a number of states.

    The full state is `x` followed by its forecasts, and has `pK` entries.

    Attributes:
        shock_cov: The covariance of the shocks to `x`.
        n_states: The number of states.
        matrix: The coefficients of the full state.
        cov: The covariance of the full state when nothing is announced.
        slope: The change in `cov` per unit of the share that is announced, in which it is linear.
        stds: The standard deviations of `x`.
        autocorrs: The autocorrelations of `x` over the horizon, one below the other.
        sums: The forecast of each variable's sum over twice the horizon, as loadings on the full state.
        sum_variances: The unconditional variances of those sums.
        components: `x`, and then the principal components of its forecasts net of `x`, as rows with unit variance.
    """

    def __init__(self, process: VAR, n_states: int) -> None:
        coefs = by_lag(process.coefs).astype(float)
        self.shock_cov = process.cov.astype(float)
        self.n_states = n_states
        size = len(self.shock_cov)

        self.matrix, cov = forecast_law(coefs, self.shock_cov, 0.0)
        # With one lag, nothing can be announced.
        full_share = 1.0 if len(coefs) > 1 else 0.0
        _, announced_cov = forecast_law(coefs, self.shock_cov, full_share)
        self.cov = cov
        self.slope = announced_cov - cov
        self.stds = np.sqrt(diagonal(cov)[:size])

        # `ahead[h]` forecasts `x` from the full state, `h + 1` periods ahead.
        ahead: Any = np.array([np.linalg.matrix_power(self.matrix, h + 1)[:size] for h in range(2 * HORIZON)])
        self.autocorrs = (ahead[:HORIZON] @ cov[:, :size] / np.outer(self.stds, self.stds)).reshape(-1, size)
        self.sums = ahead.sum(0)
        pairs_at_lag = np.arange(2 * HORIZON)[::-1]
        own_autocovs = diagonal(ahead @ cov[:, :size])
        self.sum_variances = 2 * HORIZON * self.stds**2 + 2 * pairs_at_lag @ own_autocovs

        forecasts = solve(cholesky(cov[:size, :size]), ahead[:, :, size:])
        forecasts = forecasts.reshape(2 * HORIZON * size, len(cov) - size)
        cov_given_x = cov[size:, size:] - cov[size:, :size] @ solve(cov[:size, :size], cov[:size, size:])
        variances, vectors = np.linalg.eigh(forecasts @ cov_given_x @ forecasts.T)
        largest_first = np.flatnonzero(variances > 1e-12)[::-1]
        leading = largest_first[: len(cov_given_x)]
        components = (vectors[:, leading] / np.sqrt(variances[leading])).T @ forecasts
        standardized_x = np.eye(size, len(cov)) / self.stds[:, None]
        self.components = np.r_[standardized_x, np.pad(components, ((0, 0), (size, 0)))]

    def __call__(self, directions: np.ndarray, shares: np.ndarray) -> Reduction:
        """The stack of reductions with these directions `(B, r, pK)` and shares `(B,)`."""
        size = len(self.shock_cov)
        order = directions.shape[1]

        # The reduced VAR is the regression of the kept combinations on their own lag.
        loadings = (self.cov + shares[:, None, None] * self.slope) @ directions.mT
        cov = directions @ loadings
        autocov = directions @ self.matrix @ loadings
        coefs = solve(cov, autocov.mT).mT
        noise = cov - coefs @ autocov.mT

        # Its forecasts of `x` give its autocorrelations. Each pass doubles the horizon.
        ahead, power = np.asarray(coefs[:, :size]), coefs
        while ahead.shape[1] < HORIZON * size:
            ahead = np.concatenate([ahead, ahead[:, : HORIZON * size - ahead.shape[1]] @ power], 1)
            power = power @ power
        forgotten = abs(ahead @ cov[:, :, :size] - self.autocorrs).max((1, 2))

        # Its forecast of each sum is compared with the true one from the forecasts that its state implies.
        sums = ahead.reshape(len(ahead), HORIZON, size, order).sum(1) * self.stds[:, None]
        missed = sums + sums @ np.linalg.matrix_power(coefs, HORIZON) - self.sums @ solve(cov, loadings.mT).mT
        drifts = np.sqrt(abs(diagonal(missed @ cov @ missed.mT)) / self.sum_variances)
        drift = (drifts.max(1) + drifts.mean(1)) / 2

        conditional_variances = diagonal(noise)[:, :size] * self.stds**2
        variance_error = abs(conditional_variances / diagonal(self.shock_cov) - 1).max(1)
        room = self.n_states * np.sqrt(np.linalg.det(noise) / np.linalg.det(cov)) / order**1.5
        return Reduction(directions, shares, forgotten, drift, variance_error, room)


def _improved(judge: _Judge, best: Reduction) -> Reduction:
    """A reduction after a random descent that mixes the components that were dropped into those that were kept."""
    order = len(best.directions)
    size = len(judge.shock_cov)
    dropped = judge.components[order:]
    if len(dropped) == 0 or order <= size:
        return best

    # Only the combinations of forecasts move. The first directions stay the variables themselves.
    is_forecast = np.arange(order) >= size
    random = np.random.RandomState(0)
    radius = 0.1
    for _ in range(_DESCENT_ROUNDS):
        steps = radius * random.normal(size=(_STEP_PAIRS, order, len(dropped))) * is_forecast[:, None]
        directions = best.directions + np.r_[steps, -steps] @ dropped
        changes = np.exp(radius * random.normal(size=_STEP_PAIRS))
        shares = np.clip(best.announced * np.r_[changes, 1 / changes], _SHARES[0], _SHARES[-1])
        found = judge(directions, shares).best()
        if found.cost < best.cost:
            best = found
            radius *= 1.3
        else:
            radius *= 0.85
    return best


def reduce(process: VAR, n_states: int) -> Reduction:
    """The reduction that suits a cloud of this many states.

    We find the best share for each number of leading components, and improve the three best of those by a descent.
    """
    judge = _Judge(process, n_states)
    size = len(process.cov)
    has_lags = len(judge.cov) > size
    shares = _SHARES if has_lags else np.zeros(1)
    highest_order = min(len(judge.components), size + _MOST_FORECASTS, MOST_DIMENSIONS)
    options = []
    for order in range(size, highest_order + 1):
        directions = judge.components[None, :order].repeat(len(shares), 0)
        options.append(judge(directions, shares).best())
    leaders = sorted(options, key=lambda x: x.cost)[:3]
    return min((_improved(judge, x) for x in leaders), key=lambda x: x.cost)


def leading_directions(process: VAR, most: int) -> np.ndarray:
    """`(r, pK)`: the variables, and then the principal components of their forecasts, up to `most` in all."""
    return _Judge(process, 1).components[: max(most, len(process.cov))]


def judged(process: VAR, n_states: int, directions: np.ndarray, announced: float) -> Reduction:
    """What a reduction that was chosen for other parameters loses at these."""
    judge, size = _Judge(process, n_states), len(process.cov)
    # The first directions are the variables, in the standard deviations that they have now.
    return judge(np.r_[judge.components[:size], directions[size:]][None], np.array([announced])).best()
