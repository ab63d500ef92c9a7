"""A chain's errors against a Gaussian VAR's closed forms, in NumPy. The benchmarks use them too."""

import json
from pathlib import Path

import numpy as np
from scipy import sparse, stats
from scipy.linalg import solve_discrete_lyapunov

import jaxdisc as jd

LARGE_VARS = json.loads((Path(__file__).parent / "data/large_vars.json").read_text())


def large_var(name):
    return jd.VAR(**{key: LARGE_VARS[name][key] for key in ("coefs", "cov", "intercept", "names")})


def sparse_matrix(chain):
    chances, successors = map(np.asarray, chain.factors)
    starts = np.arange(chain.n_states + 1) * chances.shape[1]
    return sparse.csr_matrix((chances.ravel(), successors.ravel(), starts), (chain.n_states,) * 2)


class Truth:
    """The VAR in companion form, with the history that gives each of the cloud's states as its forecasts."""

    def __init__(self, process, chain):
        self.size = size = len(process.cov)
        coefs = np.reshape(process.coefs, (-1, size, size)).astype(float)
        matrix = np.eye(len(coefs) * size, k=-size)
        matrix[:size] = np.hstack(coefs)
        self.shocks = np.pad(np.asarray(process.cov, float), (0, len(matrix) - size))
        self.cov = solve_discrete_lyapunov(matrix, self.shocks)
        self.powers = [np.linalg.matrix_power(matrix, h) for h in range(41)]
        forecasts = np.asarray(chain.states, float) - np.tile(process.mean, len(coefs))
        self.history = np.linalg.solve(
            np.vstack([x[:size] for x in self.powers[: len(coefs)]]), forecasts.T
        ).T
        self.x, self.stds = forecasts[:, :size], np.sqrt(np.diag(self.cov)[:size])

    def forecast(self, h):
        """The mean and the variance of `x`, `h` periods ahead."""
        power = self.powers[h]
        return self.history @ power[: self.size].T, np.diag(self.cov - power @ self.cov @ power.T)[
            : self.size
        ]

    def strips(self, loadings):
        """`E exp(sum of loadings . x over the next h periods)` for `h` from 1 to 40, a column for each loading."""
        first = np.pad(loadings, ((0, len(self.cov) - self.size), (0, 0)))
        exposure, level = 0 * first, 0
        for _ in range(40):
            level = level + ((first + exposure) * (self.shocks @ (first + exposure))).sum(0) / 2
            exposure = self.powers[1].T @ (first + exposure)
            yield np.exp(level + self.history @ exposure)


def scores(process, chain, rate=0):
    """The errors of the worst variable. Conditional ones are root mean squares under the stationary law.

    They are relative, but for `bond`, which is in basis points of a ten-year yield on the column `rate`. `tree` is a
    40-period annuity on a variable's own discount factor, and `call` an option that expires in four periods.
    """
    P = sparse_matrix(chain) if len(chain.factors) > len(chain.shape) else np.asarray(chain.P, float)
    truth, law = Truth(process, chain), np.asarray(chain.stationary(), float)
    x, size, stds = truth.x, truth.size, truth.stds

    def worst(errors):
        return float(np.sqrt(law @ errors**2).max())

    ahead, gaps = x, []
    for power in truth.powers[:21]:
        gaps.append(
            abs(((ahead.T * law) @ x - (power @ truth.cov)[:size, :size]) / np.outer(stds, stds)).max()
        )
        ahead = P @ ahead
    found = {"cov": gaps[0], "autocov": max(gaps[1:])}
    found["variance"] = worst((P @ x**2 - (P @ x) ** 2) / truth.forecast(1)[1] - 1)

    sums = 40 * stds**2 + 2 * sum(
        (40 - h) * np.diag(truth.powers[h] @ truth.cov)[:size] for h in range(1, 40)
    )
    loadings = -np.c_[np.diag(sums**-0.5), np.eye(size)[rate] / 400]
    strip, tree, true_tree = 1, 0, 0
    for h, true in enumerate(truth.strips(loadings), 1):
        strip = P @ (np.exp(x @ loadings) * strip)
        tree, true_tree = tree + 0.97**h * strip, true_tree + 0.97**h * true
    found["bond"] = worst(1e3 * np.log(strip / true)[:, size])
    found["tree"] = worst((tree / true_tree - 1)[:, :size])

    def call(mean, std):
        moneyness = (mean - stds / 2) / std
        return std * (moneyness * stats.norm.cdf(moneyness) + stats.norm.pdf(moneyness))

    (mean, variance), payoff = truth.forecast(4), np.maximum(x - stds / 2, 0)
    found["call"] = worst((P @ (P @ (P @ (P @ payoff))) - call(mean, variance**0.5)) / call(0, stds))
    found["tail"] = float(abs(law @ (x > 2 * stds) / stats.norm.sf(2) - 1).max())
    return found
