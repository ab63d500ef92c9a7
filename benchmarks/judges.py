"""McCall's model of job search and Arellano's of sovereign default, in NumPy, as judges of a chain.

Both turn on a threshold, so they reward nodes where the mass is. Their references use nothing from jaxdisc.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import optimize, stats

import jaxdisc as jd
from benchmarks.measure import Row

_METHODS: dict[str, Callable[..., jd.Chain]] = {
    "maxent": jd.maxent,
    "Tauchen": jd.tauchen,
    "Rouwenhorst": jd.rouwenhorst,
}


def job_search(chain: jd.Chain, beta: float, benefit: float) -> tuple[float, float]:
    """The share of offers that are accepted, and the mean value of holding one, if the chain is the log offer.

    An accepted wage is paid for ever. A worker who refuses gets the benefit, and another offer in the next period.
    """
    law, matrix = np.asarray(chain.stationary()), np.asarray(chain.P)
    value = np.exp(np.asarray(chain.states, float)) / (1 - beta)
    waits = np.zeros(len(law), bool)
    # Each round of policy iteration raises the value, so the states that wait only grow in number.
    while (more := ~waits & (benefit + beta * matrix @ value > value)).any():
        waits |= more
        rows = beta * matrix[waits]
        known = benefit + rows[:, ~waits] @ value[~waits]
        value[waits] = np.linalg.solve(np.eye(len(rows)) - rows[:, waits], known)
    return law @ ~waits, law @ value


def true_job_search(rho: float, std: float, beta: float, benefit: float) -> tuple[float, float]:
    """The same for a Gaussian AR(1) with this unconditional deviation, by quadrature below the reservation wage."""
    shock, (unit, unit_weights) = std * np.sqrt(1 - rho**2), np.polynomial.legendre.leggauss(120)

    def accepted(mean: Any, spread: float, cut: float) -> Any:
        return np.exp(mean + spread**2 / 2) * stats.norm.cdf((mean - cut) / spread + spread) / (1 - beta)

    def solved(cut: float) -> tuple[float, float]:
        """The gain from waiting at the cut, and the mean value, for a worker who accepts all above it."""
        half = (cut + 9 * std) / 2
        x, weights = cut + half * (unit - 1), half * unit_weights
        means = rho * np.append(x, cut)
        rows = beta * weights * stats.norm.pdf(x, means[:, None], shock)
        known = benefit + beta * accepted(means, shock, cut)
        value = np.linalg.solve(np.eye(len(x)) - rows[:-1], known[:-1])
        gain = known[-1] + rows[-1] @ value - np.exp(cut) / (1 - beta)
        return gain, (weights * stats.norm.pdf(x, 0, std)) @ value + accepted(0, std, cut)

    cut = optimize.brentq(lambda x: solved(x)[0], -8 * std, 6 * std, xtol=1e-12)
    return stats.norm.sf(cut / std), solved(cut)[1]


def _row(what: str, errors: dict[str, float], form: str) -> Row:
    ours, *others = errors.values()
    named = ", ".join(f"{name}: {error:{form}}" for name, error in list(errors.items())[1:])
    return Row(what, f"{ours:{form}}", named, ours / min(others))


def mccall() -> Iterator[Row]:
    """Root mean square errors over forty benefits, since one threshold may fall well for any method by luck."""
    rho, std, beta, benefits = 0.9, 0.2, 0.95, np.linspace(0.4, 1, 40)
    truth = np.array([true_job_search(rho, std, beta, x) for x in benefits])
    for n in (11, 25, 51, 101):
        errors = {}
        for name, method in _METHODS.items():
            chain = method(jd.AR1(rho=rho, unconditional_std=std), n)
            found = np.array([job_search(chain, beta, x) for x in benefits])
            errors[name] = np.sqrt(((found / truth - 1) ** 2).mean(0))
        for k, (what, form) in enumerate((("share of offers accepted", ".1%"), ("value", ".3%"))):
            yield _row(
                f"McCall, n {n}: error of the {what}", {name: x[k] for name, x in errors.items()}, form
            )


_RHO, _SIGMA = 0.945, 0.025
_BETA, _RATE, _REENTRY = 0.953, 0.017, 0.282
_DEBTS = np.linspace(0, 0.4, 101)


def sovereign_default(log_income: np.ndarray, matrix: np.ndarray, cap: float) -> np.ndarray:
    """The default rate, debt over income, and the spread's mean and deviation, in periods with access to credit.

    Risk aversion is 2. A country in default has its income up to `cap`, and regains access with no debt.
    """
    income, states = np.exp(log_income), np.arange(len(log_income))[:, None]
    value, excluded = np.zeros((len(income), len(_DEBTS))), np.zeros(len(income))
    repay, choice = value.copy(), np.zeros(value.shape, int)
    cash = income[:, None] - _DEBTS
    for _ in range(2000):
        price = matrix @ (repay >= excluded[:, None]) / (1 + _RATE)
        ahead, raised = _BETA * matrix @ value, price * _DEBTS
        excluded = (
            -1 / np.minimum(income, cap) + _REENTRY * ahead[:, 0] + _BETA * (1 - _REENTRY) * matrix @ excluded
        )
        for k in range(len(income)):
            options = ahead[k] - 1 / np.maximum(cash[k, :, None] + raised[k], 1e-9)
            choice[k], repay[k] = options.argmax(1), options.max(1)
        before, value = value, np.maximum(repay, excluded[:, None])
        if np.abs(value - before).max() < 1e-7:
            break
    else:
        raise RuntimeError("The value of the country did not settle.")
    repays = repay >= excluded[:, None]
    mass, out = np.zeros(value.shape), np.zeros(len(income))
    mass[np.abs(log_income).argmin(), 0] = 1
    for _ in range(1000):
        moved, out = np.zeros(value.shape), out + (mass * ~repays).sum(1)
        np.add.at(moved, (states, choice), mass * repays)
        moved[:, 0] += _REENTRY * out
        mass, out = matrix.T @ moved, (1 - _REENTRY) * out @ matrix
    paying = mass * repays / (mass * repays).sum()
    spread = np.where(choice > 0, 1 / np.maximum(price[states, choice], 1e-9) - 1 - _RATE, 0)
    defaults = (mass * ~repays).sum() / mass.sum()
    mean_spread = (paying * spread).sum()
    deviation = np.sqrt((paying * (spread - mean_spread) ** 2).sum())
    return np.array([defaults, (paying * _DEBTS / income[:, None]).sum(), mean_spread, deviation])


def arellano() -> Iterator[Row]:
    """Root mean square errors over five caps around 0.969 of mean income, against 601 points of the trapezoid rule."""
    std = _SIGMA / np.sqrt(1 - _RHO**2)
    caps, x = np.linspace(0.959, 0.979, 5) * np.exp(std**2 / 2), np.linspace(-5, 5, 601) * std
    density = stats.norm.pdf(x, _RHO * x[:, None], _SIGMA)
    truth = np.array([sovereign_default(x, density / density.sum(1, keepdims=True), cap) for cap in caps])
    yield Row(
        "Arellano: the reference's default rate, debt, spread and its deviation",
        ", ".join(f"{x:.3%}" for x in truth[2]),
    )
    for n in (21, 51, 101):
        errors = {}
        for name, method in _METHODS.items():
            chain = method(jd.AR1(rho=_RHO, sigma=_SIGMA), n)
            found = np.array(
                [sovereign_default(np.asarray(chain.states), np.asarray(chain.P), x) for x in caps]
            )
            errors[name] = np.sqrt(((found / truth - 1) ** 2).mean(0))
        for k, what in enumerate(("default rate", "debt", "spread", "spread's deviation")):
            yield _row(
                f"Arellano, n {n}: error of the {what}", {name: x[k] for name, x in errors.items()}, ".1%"
            )
