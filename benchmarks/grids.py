"""The error of the automatic grid, and the states that it needs for a stated error."""

from collections.abc import Iterator

import numpy as np

import jaxdisc as jd
from benchmarks.measure import VARS, Row, named_var, peer
from tests.var_population import RANDOM_PER_SIZE, random_var


def _errors(process: jd.VAR) -> list[float]:
    """`Accuracy.error` at 9 points per axis, on the automatic and on the even grid."""
    return [float(jd.accuracy(jd.maxent(process, 9, grid=grid), process).error) for grid in ("auto", "even")]


def reference() -> Iterator[Row]:
    """The reference VARs."""
    for name in VARS:
        process = named_var(name)
        auto, even = _errors(process)
        shapes = (" x ".join(map(str, jd.fit_grid(process, tol=tol).shape)) for tol in (1e-2, 1e-4, 1e-6))
        yield Row(f"`{name}`: error at n 9", f"{auto:.1g}", f"even: {even:.1g}")
        yield Row(f"`{name}`: shape for 1e-2, 1e-4, 1e-6", ", ".join(shapes))


def random() -> Iterator[Row]:
    """40 seeded VARs of each size, at 9 points per axis."""
    for size in (2, 3, 4):
        errors = np.array([_errors(random_var(size, seed)) for seed in range(RANDOM_PER_SIZE)])
        exact = errors < 1e-10
        auto, even = (f"{np.median(x):.1g}, {x.max():.1g}" for x in errors[~exact[:, 0]].T)
        yield Row(
            f"{size} variables: share exact", f"{exact[:, 0].mean():.0%}", f"even: {exact[:, 1].mean():.0%}"
        )
        yield Row(
            f"{size} variables, the other {(~exact[:, 0]).sum()}: median and worst error",
            auto,
            f"even: {even}",
        )
        yield Row(f"{size} variables: worse than even", str((errors[:, 0] > errors[:, 1] + 1e-10).sum()))


def _states(counts: list[float]) -> str:
    return " and ".join(f"{x:,.0f}" if x < 1e7 else f"{x:.0e}" for x in (np.median(counts), max(counts)))


def _price_error(process: jd.VAR, chain: jd.Chain) -> float:
    """The Lucas tree's relative error, averaged by the stationary law, if the first variable is growth.

    It is scaled so that the long-run standard deviation of its sum is 0.05 a period.
    """
    response = np.linalg.inv(np.eye(len(process.coefs)) - process.coefs)[0]
    scale, tree = 0.05 / np.sqrt(response @ process.cov @ response), jd.models.LucasTree(beta=0.95, gamma=2)
    scaled, chain = (
        jd.VAR(coefs=process.coefs, cov=scale**2 * process.cov),
        chain.with_states(scale * chain.states),
    )
    ratio = np.asarray(tree.price_dividend(chain)) / np.asarray(
        tree.closed_form(scaled, chain.states, terms=1000)
    )
    return float(np.asarray(chain.stationary()) @ np.abs(ratio - 1))


def to_a_tolerance() -> Iterator[Row]:
    """The same VARs with `tol=1e-4`. The prices are for every eighth of those in two or three variables."""
    for size in (2, 3, 4):
        ours, prices = [], []
        for seed in range(RANDOM_PER_SIZE):
            process = random_var(size, seed)
            chain = jd.maxent(process, tol=1e-4)
            ours.append(chain.n_states)
            if size < 4 and seed % 8 == 7:
                prices.append([_price_error(process, x) for x in (chain, jd.maxent(process, 9, grid="even"))])
        yield Row(
            f"{size} variables: median and most states for 1e-4",
            _states(ours),
        )
        if prices:
            mine, other = (f"{np.median(x):.0e}, {max(x):.0e}" for x in zip(*prices, strict=True))
            yield Row(
                f"{size} variables: median and worst error in the Lucas tree's price",
                mine,
                f"even, n 9: {other}",
            )


def volatility() -> Iterator[Row]:
    """The error in the level's variance. The countries are from Fernández-Villaverde et al. (2011)."""
    scales = jd.Chain.from_matrix([[0.974, 0.026], [0.06, 0.94]], [0.051, 0.051 * 4.1])
    regimes = jd.RegimeVAR(var=jd.VAR(coefs=[[0.95]], cov=[[1.0]]), volatility=scales)
    venezuela, argentina = (
        jd.StochasticVolatility(rho=a, sigma=b, vol_rho=c, vol_sigma=d, realized=True)
        for a, b, c, d in ((0.94, 0.001865, 0.91, 0.64), (0.97, 0.020402, 0.94, 0.92))
    )
    for label, process, n, target in (
        ("Regimes of Bloom et al. (2018)", regimes, 7, 0.15),
        ("The same", regimes, 15, 0.03),
        ("Venezuela", venezuela, (41, 9), 0.03),
        ("Argentina", argentina, (41, 9), 0.15),
    ):
        report = jd.accuracy(jd.maxent(process, n), process)
        error = abs(float(report.chain.cov[0, 0] / report.true.cov[0, 0]) - 1)
        yield Row(
            f"{label}, n {n}: error in the level's variance",
            f"{error:.1g} (`error` {report.error:.2g})",
            "",
            error,
            at_most=target,
        )


def singular() -> Iterator[Row]:
    """One shock and two variables, against QuantEcon's chain, which is counted from a simulation."""
    markov = peer("quantecon.markov")
    coefs, loadings = np.array([[0.95, 0], [0.1, 0.9]]), np.array([[0.007], [0]])
    process = jd.VAR(coefs=coefs, cov=loadings @ loadings.T)
    theirs = ""
    if markov:
        peers = [markov.discrete_var(coefs, loadings, (30, 30), random_state=seed) for seed in range(5)]
        errors = [
            100 * jd.accuracy(jd.Chain.from_matrix(x.P, x.state_values), process).cov_error for x in peers
        ]
        states = np.median([x.n for x in peers])
        theirs = f"QuantEcon, 5 seeds: {min(errors):.2g}% to {max(errors):.2g}% on about {states:.0f}"
    for name, size in (("n=(9, 65)", {"n": (9, 65)}), ("max_states=600", {"max_states": 600})):
        chain = jd.maxent(process, **size)
        ours = f"{100 * jd.accuracy(chain, process).cov_error:.2g}% on {chain.n_states} states"
        yield Row(f"one shock and two variables, `{name}`: error of the covariance", ours, theirs)
