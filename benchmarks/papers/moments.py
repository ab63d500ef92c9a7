"""Tables on the moments of the chains themselves."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import jaxdisc as jd
from benchmarks.measure import named_var, timed
from benchmarks.papers.common import AUTHORS, METHODS, SOLVER_FLOOR, Table, labels, simulate, summarize

_SIZES, _STATISTICS = (9, 15, 21), ("RMSE", "bias", "sd")
_PARAMETERS = ("var z", "var g", "corr", "1 - root 1", "1 - root 2")
_LAMBDAS = (0, 0.5, 0.9, 0.95, 0.99)


def _size(full: bool, steps: int) -> tuple[int, int, float]:
    return (1000, steps, 1) if full else (40, steps // 10, 10)


def ar1(full: bool) -> Iterator[Table]:
    """Working paper, Tables 1 to 3."""
    samples, steps, shortened = _size(full, 2_000_000)
    rhos, methods = (0.5, 0.9, 0.99, 0.999, 0.9999), ("Tauchen", "R", "Even")

    def cell(n: int, rho: float, method: str) -> np.ndarray:
        found = simulate(METHODS[method](jd.AR1(rho=rho, sigma=1), n), samples, steps, 1)
        return 1e3 * summarize(found[:, [1, 0]] / [1 - rho, 1 / (1 - rho**2)] - 1, shortened)

    cells = np.array(
        [np.concatenate([cell(n, rho, method) for method in methods], -1) for n in _SIZES for rho in rhos]
    )
    for k in range(3):
        yield Table(
            f"working paper {k + 1}",
            labels(_SIZES, rhos),
            labels(methods, ("1 - rho", "var")),
            *cells[:, :, k].transpose(1, 0, 2),
        )


def _var_parameters(cov: np.ndarray, autocov: np.ndarray) -> np.ndarray:
    roots = np.sort(np.linalg.eigvals(autocov @ np.linalg.inv(cov)).real)[::-1]
    return np.r_[np.diag(cov), cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]), 1 - roots]


def var_simulated(full: bool) -> Iterator[Table]:
    """Working paper, Table 4, and Gospodinov and Lkhagvasuren, Table 1."""
    (samples, steps, shortened), process = _size(full, 2_000_000), named_var("gospodinov_lkhagvasuren")
    truth = _var_parameters(*map(np.asarray, process.population()[1:3]))
    chains = {
        (n, method): METHODS[method](process, n) for n in _SIZES for method in ("Tau", "GL0", "GL", "Even")
    }
    cells = {
        key: summarize(simulate(chain, samples, steps, 2)[:, :5] / truth - 1, shortened).reshape(2, 15)
        for key, chain in chains.items()
    }
    rows, methods = labels(_STATISTICS, _PARAMETERS), ("GL0", "GL", "Even")
    yield Table(
        "working paper 4",
        rows,
        labels(_SIZES, methods),
        *1e3 * np.stack([cells[n, m] for n in _SIZES for m in methods], -1),
    )

    def distances(chain: jd.Chain) -> np.ndarray:
        x, law = np.asarray(chain.states), np.asarray(chain.stationary())
        mean = np.asarray(chain.expect(x))
        variance = (chain.expect(x**2) - mean**2) / np.diag(process.cov)
        return np.r_[10 * law @ np.abs(mean - x @ np.asarray(process.coefs).T), law @ np.abs(variance - 1)]

    methods = ("Tau", "GL0", "GL")
    values, noise = np.stack([cells[n, m] for n in _SIZES for m in methods], -1)
    values = np.vstack([values, np.stack([distances(chains[n, m]) for n in _SIZES for m in methods], -1)])
    rows += ["10 x mean z", "10 x mean g", "cond. var z", "cond. var g"]
    yield Table(
        "Gospodinov-Lkhagvasuren 1",
        rows,
        labels(_SIZES, methods),
        values,
        np.pad(noise, ((0, 4), (0, 0))) + 0.002,
    )


def var_population(full: bool) -> Iterator[Table]:
    """Appendix, Tables B.1 and B.2."""
    process, sizes = named_var("gospodinov_lkhagvasuren"), (5, *_SIZES)
    methods = ["Tauchen", "TH", "GL0", "GL", "Even", "Quant", "Quad"]

    def parameters(cov: np.ndarray, autocov: np.ndarray) -> np.ndarray:
        values = _var_parameters(np.asarray(cov), np.asarray(autocov))
        return np.r_[values[:2], cov[0, 1], values[3:]]

    def biases(chain: jd.Chain) -> np.ndarray:
        ratios = parameters(chain.cov(), chain.autocov(1)) / parameters(*process.population()[1:3])
        return np.log10(np.abs(ratios - 1) + 1e-17)

    values = np.vstack([np.stack([biases(METHODS[m](process, n)) for m in methods], -1) for n in sizes])
    rows = labels(sizes, (*_PARAMETERS[:2], "cov", *_PARAMETERS[3:]))
    yield Table("appendix B.1", rows, methods, values, 0.05, SOLVER_FLOOR)
    seconds = [[timed(partial(METHODS[m], process, n)).warm for m in methods] for n in sizes]
    yield Table("appendix B.2", labels(sizes), methods, seconds, None)


def _volatility(rho: float) -> jd.StochasticVolatility:
    return jd.StochasticVolatility(rho=rho, sigma=0.007, vol_rho=0.9, vol_sigma=0.06)


def volatility(full: bool) -> Iterator[Table]:
    """Working paper, Tables 6 to 8, and appendix, Table B.3."""
    samples, steps = (1000 if full else 40), 111_111

    def cell(chain: jd.Chain, rho: float) -> np.ndarray:
        truth, (variance, gap, kurtosis) = _volatility(rho).population(), simulate(chain, samples, steps, 1).T
        errors = [
            (1 - gap - rho) / (rho or 1),
            np.sqrt(variance / truth.cov[0, 0]) - 1,
            kurtosis / truth.kurtosis[0] - 1,
        ]
        return summarize(np.stack(errors, -1), 1)

    def pair(n: int, rho: float) -> np.ndarray:
        chains = (
            jd.tauchen_rouwenhorst(_volatility(rho), n, span=(n - 1) ** 0.5),
            AUTHORS(_volatility(rho), n, grid="quantile"),
        )
        return np.concatenate([cell(chain, rho) for chain in chains], -1)

    cells, rows = np.array([pair(n, rho) for n in _SIZES for rho in _LAMBDAS]), labels(_SIZES, _LAMBDAS)
    for k in range(3):
        yield Table(
            f"working paper {k + 6}",
            rows,
            labels(("TR", "FTT"), ("lambda", "sd", "kurtosis")),
            cells[:, 0, k],
            cells[:, 1, k] + 1e-4,
        )

    def biases(n: int, rho: float) -> list[float]:
        process, found = _volatility(rho), []
        grids = [
            AUTHORS(process, n, grid=grid, span=((n - 1) / 2) ** 0.5)
            for grid in ("even", "quantile", "gauss-hermite")
        ]
        for chain in (jd.tauchen_rouwenhorst(process, n), *grids):
            variance = chain.cov()[0, 0]
            found += [(1 - chain.autocov(1)[0, 0] / variance) / (1 - rho), variance * (1 - rho**2) / 0.007**2]
        return list(np.log10(np.abs(np.array(found) - 1) + 1e-17))

    columns = labels(("TR", "Even", "Quant", "Quad"), ("1 - lambda", "var"))
    yield Table(
        "appendix B.3",
        rows,
        columns,
        [biases(n, rho) for n in _SIZES for rho in _LAMBDAS],
        0.05,
        SOLVER_FLOOR,
    )
