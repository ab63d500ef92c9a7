"""A judge from outside the package: an investor who holds stocks for 40 quarters. The benchmarks use it too.

The VAR's variables are the excess return, the dividend yield, which predicts it, and the short rate. Risk aversion is
10, and the share in stocks lies between 0 and 1. The two answers are the mean hedging demand, which is the share at 40
quarters less that at one, and the certainty-equivalent return in percent a year.
"""

import numpy as np

import jaxdisc as jd

# The answers of the continuous model, by quadrature over the shocks and a spline in the dividend yield.
TRUTH = np.array([0.452, 4.10])
_SHARES = np.linspace(0, 1, 41)
_POWER = 1 - 10


def investors_var():
    stds = np.array([0.08, 0.08, 0.0015])
    correlations = np.array([[1, -0.95, -0.1], [-0.95, 1, 0.1], [-0.1, 0.1, 1]])
    return jd.VAR(
        coefs=[[0, 0.04, 0], [0, 0.98, 0], [0, 0, 0.95]],
        cov=correlations * np.outer(stds, stds),
        mean=[0.012, 0, 0.003],
        names=["return", "yield", "rate"],
    )


def _best_share(costs):
    """In each row, the share with the least cost and that cost, from a parabola through the logs of three."""
    logs = np.log(costs)
    middle = logs.argmin(1).clip(1, len(_SHARES) - 2)
    left, center, right = (logs[np.arange(len(logs)), middle + k] for k in (-1, 0, 1))
    slope, curvature = (right - left) / 2, left - 2 * center + right + 1e-300
    offset = (-slope / curvature).clip(-1, 1)
    return _SHARES[middle] + offset * _SHARES[1], np.exp(center + offset * slope + offset**2 * curvature / 2)


def _utility(returns):
    """The utility of a quarter's excess return, with a last axis for the share."""
    return (1 + _SHARES * np.expm1(returns)[..., None]) ** _POWER


def _answers(expected_cost, rates, law):
    value, shares = np.ones(len(law)), []
    for _ in range(40):
        share, value = _best_share(expected_cost(value))
        value = value * np.exp(_POWER * rates)
        shares.append(share)
    return np.array([law @ (shares[-1] - shares[0]), 10 * law @ np.log(value) / _POWER])


def answers(chain):
    """The two answers on a chain of all three variables."""
    P, states, law = (np.asarray(x, float) for x in (chain.P, chain.states, chain.stationary()))
    utility = _utility(states[:, 0])
    return _answers(lambda value: P @ (utility * value[:, None]), states[:, 2], law)


def answers_on_moves(chain, returns, weights):
    """The two answers on a chain of the yield and the rate, with the return drawn on each move."""
    P, states, law, returns = (
        np.asarray(x, float) for x in (chain.P, chain.states, chain.stationary(), returns)
    )
    utility = P[..., None] * sum(
        float(weight) * _utility(returns[:, :, m]) for m, weight in enumerate(weights)
    )
    return _answers(lambda value: np.einsum("ija,j->ia", utility, value), states[:, 1], law)
