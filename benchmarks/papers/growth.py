"""Tables on the stochastic growth model."""

from collections.abc import Iterator
from functools import cache, partial

import jax
import numpy as np
from scipy import stats
from scipy.signal import lfilter

import jaxdisc as jd
from benchmarks.measure import named_var
from benchmarks.papers.common import METHODS, Table, labels
from jaxdisc.models import BusinessCycle, Growth, GrowthSolution

_ALPHA, _BETA, _RHO, _SIGMA = 0.33, 0.984, 0.979, 0.0072
_KOPECKY_SUEN = ("Tau", "TH", "F-1", "F-2", "AC", "R")
_MOMENTS = ["rho", "sd shock", "sd a", "sd k", "cov k a", "sd y", "sd c", "sd i", "rho y"]


def _technology(shape: tuple[int, ...]) -> np.ndarray:
    return lfilter([_SIGMA], [1, -_RHO], np.random.default_rng(0).normal(size=shape))


def collocation(full: bool) -> Iterator[Table]:
    """Working paper, Table 10: each policy along one path of the true process, against the exact policy."""
    z, model = (
        _technology((5_010_000 if full else 210_000,)),
        Growth(alpha=_ALPHA, beta=_BETA, delta=1, bounds=(0.7, 1.3)),
    )
    output = model.steady_state**_ALPHA * np.exp(lfilter([1], [1, -_ALPHA], z))
    capital = np.r_[model.steady_state, _ALPHA * _BETA * output[:-1]]
    exact = [
        capital,
        (1 - _ALPHA * _BETA) * output,
        output,
        _ALPHA * _BETA * output,
        _ALPHA * output / capital,
    ]
    names, methods = (
        ["capital", "consumption", "output", "investment", "return"],
        ("Quant", "Even", "R", "Tauchen"),
    )

    def statistics(series: list[np.ndarray]) -> np.ndarray:
        x = np.array(series)[:, 10_000:]
        return np.array(
            [
                x.mean(1),
                x.std(1),
                stats.kurtosis(x, 1, fisher=False),
                [np.corrcoef(y[1:], y[:-1])[0, 1] for y in x],
            ]
        )

    def in_levels(solution: GrowthSolution, degree: int) -> list[np.ndarray]:
        """The policy as a polynomial of degree 10 in the level of capital, and its level interpolated in `z`."""
        nodes = np.cos(np.pi * (np.arange(11) + 0.5) / 11)
        saved = np.asarray(solution.next_capital(model.steady_state * (1 + 0.3 * nodes)))
        coefs = jd.models.interpolate(solution.chain, np.polyfit(nodes, saved.T, 10).T, z, degree=degree)

        def step(k: jax.Array, row: jax.Array) -> tuple[jax.Array, tuple]:
            after = jax.numpy.polyval(row, (k / model.steady_state - 1) / 0.3)
            return after, (k, after)

        k, after = map(np.asarray, jax.lax.scan(step, model.steady_state, coefs)[1])
        y = np.exp(z) * k**_ALPHA
        return [k, y - after, y, after, _ALPHA * y / k]

    def in_logs(solution: GrowthSolution) -> list[np.ndarray]:
        path = solution.respond(z, degree=8)
        return [path[name] for name in names]

    solutions = [model.collocation(METHODS[method](jd.AR1(rho=_RHO, sigma=_SIGMA), 9)) for method in methods]
    for reading, series in (
        ("in logs", in_logs),
        ("in levels", partial(in_levels, degree=8)),
        ("in levels and linear", partial(in_levels, degree=1)),
    ):
        biases = np.stack([statistics(series(x)) / statistics(exact) - 1 for x in solutions], 1)
        rows = labels(("mean", "sd", "kurtosis", "autocorr"), methods)
        yield Table(f"working paper 10, {reading}", rows, names, 1e3 * np.vstack(biases), 1e-3)


def _cycle(moments: BusinessCycle) -> list[float]:
    std = moments.std
    cov = moments.corr["capital"]["technology"] * std["capital"] * std["technology"]
    return [
        std["technology"],
        std["capital"],
        cov,
        std["output"],
        std["consumption"],
        std["investment"],
        moments.autocorr["output"],
    ]


@cache
def _solved(method: str, n: int, rho: float, sigma: float, delta: float) -> GrowthSolution:
    bounds = (0.02, 50) if sigma > 0.05 else (0.5, 2) if n > 10 else (0.7, 1.4)
    chain = METHODS[method](jd.AR1(rho=rho, sigma=sigma), n)._replace(method="", moments=0)
    return Growth(alpha=_ALPHA, beta=_BETA, delta=delta, bounds=bounds).value_iteration(chain)


def _population(solution: GrowthSolution) -> np.ndarray:
    chain = solution.chain
    x, ahead = np.asarray(chain.states), np.asarray(chain.expect(chain.states))
    shock = np.sqrt(chain.stationary() @ (np.asarray(chain.P) * (x - ahead[:, None]) ** 2).sum(1))
    return np.array([chain.autocov(1) / chain.cov(), shock, *_cycle(solution.moments(4000))])


def _closed_form(rho: float, sigma: float) -> np.ndarray:
    variance = sigma**2 / (1 - rho**2)
    std = np.sqrt(variance * (1 + _ALPHA * rho) / ((1 - _ALPHA**2) * (1 - _ALPHA * rho)))
    return np.array(
        [
            rho,
            sigma,
            np.sqrt(variance),
            std,
            rho * variance / (1 - _ALPHA * rho),
            std,
            std,
            std,
            (_ALPHA + rho) / (1 + _ALPHA * rho),
        ]
    )


def kopecky_suen(full: bool) -> Iterator[Table]:
    """Tables 2 and 5 to 8, as ratios to the truth. With partial depreciation that is Rouwenhorst at n 25."""

    def table(name: str, headings: tuple, cases: list[tuple[int, float, float]]) -> Table:
        columns = [
            _population(_solved(m, *case, 1)) / _closed_form(*case[1:])
            for case in cases
            for m in _KOPECKY_SUEN
        ]
        return Table(
            f"Kopecky-Suen {name}", _MOMENTS, labels(headings, _KOPECKY_SUEN), np.stack(columns, -1), 0.005
        )

    yield table("2", (5,), [(5, _RHO, _SIGMA)])
    yield table("5", sizes := (2, 5, 10), [(n, _RHO, _SIGMA) for n in sizes])
    yield table("6", rhos := (0.5, 0.6, 0.7, 0.9, 0.95, _RHO), [(5, rho, _SIGMA) for rho in rhos])
    yield table("7", sigmas := (0.001, 0.01, 0.1), [(5, _RHO, sigma) for sigma in sigmas])

    solutions = [_solved(method, n, _RHO, _SIGMA, 0.025) for n in (5, 10, 25) for method in _KOPECKY_SUEN]
    truth, columns = _population(solutions[-1]), labels((5, 10, 25), _KOPECKY_SUEN)
    yield Table(
        "Kopecky-Suen 8A", _MOMENTS, columns, np.stack([_population(x) / truth for x in solutions], -1), 0.005
    )
    paths = _technology((2000 if full else 200, 3000))

    @jax.jit
    def sample(solution: GrowthSolution, path: jax.Array) -> list[float]:
        moments = solution.sample_moments(solution.respond(path, degree=1), 500)
        return [moments.autocorr["technology"], (path[501:] - _RHO * path[500:-1]).std(), *_cycle(moments)]

    found = np.array([[sample(solution, path) for path in paths] for solution in solutions]) / truth
    yield Table(
        "Kopecky-Suen 8B", _MOMENTS, columns, found.mean(1).T, 0.005 + 4 * found.std(1).T / len(paths) ** 0.5
    )


def government(full: bool) -> Iterator[Table]:
    """Gospodinov and Lkhagvasuren, Tables 2 and 3. A maxent chain at n 21 stands in for their continuous method."""
    process, model = (
        named_var("gospodinov_lkhagvasuren"),
        Growth(alpha=0.283, beta=0.986, delta=0.0183, government=0.594),
    )
    solutions = {
        (n, m): model.collocation(METHODS[m](process, n)) for n in (9, 15, 21) for m in ("Tau", "GL")
    }
    reference, names = (
        model.collocation(jd.maxent(process, 21)),
        ("output", "capital", "consumption", "government"),
    )

    def moments(solution: GrowthSolution) -> np.ndarray:
        x = solution.moments()
        correlations = [x.autocorr[name] for name in names] + [
            table["output"][name] for table in (x.corr, x.lead_corr) for name in names[1:]
        ]
        return np.r_[[x.std[name] for name in names], 1 - np.array(correlations)]

    rows = labels(("sd", "1 - autocorr"), names) + labels(
        ("1 - corr with output", "1 - corr with lead"), names[1:]
    )
    values = (
        np.stack([moments(solution) for solution in solutions.values()], -1) / moments(reference)[:, None] - 1
    )
    yield Table("Gospodinov-Lkhagvasuren 2", rows, labels((9, 15, 21), ("Tau", "GL")), values, 0.02)

    def estimates(solution: GrowthSolution, length: int) -> np.ndarray:
        keys = jax.random.split(jax.random.key(0), 10_000 if full else 1000)
        paths = jax.lax.map(partial(solution.simulate, steps=400 + length), keys)
        consumption, yields = (
            np.asarray(paths["consumption"])[:, 400:],
            np.asarray(paths["output"] / paths["capital"])[:, 400:],
        )
        growth, ahead = consumption[:, 1:] / consumption[:, :-1], yields[:, 1:]
        # The two moment conditions are linear in (alpha beta, beta).
        instruments, regressors = (
            np.stack([1 + 0 * ahead, yields[:, :-1]], 1),
            np.stack([ahead, 1 - 0.0183 + 0 * ahead], 2),
        )
        product, beta = np.linalg.solve(
            instruments @ (regressors / growth[..., None]), instruments.sum(2, keepdims=True)
        )[..., 0].T
        draws = np.array(
            [growth.std(1), ahead.std(1), stats.pearsonr(growth, ahead, axis=1)[0], beta, product / beta]
        )
        spread, noise = draws.std(1), 4 * draws.std(1) / len(keys) ** 0.5 + 1e-4
        return np.array([np.insert(draws.mean(1), [4, 5], spread[3:]), np.insert(noise, [4, 5], noise[3:])])

    cells = [
        estimates(x, length)
        for length in (120, 240)
        for x in (reference, solutions[9, "Tau"], solutions[9, "GL"])
    ]
    rows = ["sd growth", "sd Y/K", "corr", "beta", "its sd", "alpha", "its sd"]
    yield Table(
        "Gospodinov-Lkhagvasuren 3", rows, labels((120, 240), ("Cont", "Tau", "GL")), *np.stack(cells, -1)
    )
