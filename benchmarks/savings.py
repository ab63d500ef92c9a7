"""The savings problem against sequence-jacobian's, and what the method does to equilibrium wealth."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import jaxdisc as jd
from benchmarks.measure import Row, faster, peer, timed


def steady_state() -> Iterator[Row]:
    """The peer's own example, and a yearly one. It runs at its default tolerances, and its error is shown."""
    households = peer("sequence_jacobian.hetblocks.hh_sim")
    for rho, std, n, points, beta, r, gamma in (
        (0.975, 0.7, 7, 200, 0.98, 0.0025, 1.0),
        (0.95, 0.6, 11, 500, 0.96, 0.03, 2.0),
        (0.95, 0.6, 11, 500, 0.95, 0.02, 3.0),
    ):
        chain = jd.to_levels(jd.rouwenhorst(jd.AR1(rho=rho, unconditional_std=std), n))
        # The peer's usual grid of assets, which is even in log(1 + log(1 + a)).
        assets = np.expm1(np.expm1(np.linspace(0, np.log1p(np.log1p(1000)), points)))
        model = jd.models.Savings(beta=beta, gamma=gamma, r=r, assets=assets)
        what, ours = f"Steady state, {n} x {points}, gamma {gamma:g}", timed(partial(model.solve, chain))
        if not households:
            yield Row(what, str(ours))
            continue
        hh, (income, matrix) = households.hh, chain.to_numpy()
        inputs = {"Pi": matrix, "a_grid": assets, "y": income, "r": r, "beta": beta, "eis": 1 / gamma}
        theirs = timed(lambda: hh.steady_state(inputs)["A"])  # noqa: B023
        exact = hh.steady_state(inputs, backward_tol=1e-12, forward_tol=1e-15, backward_maxit=10**5)["A"]
        errors = np.abs(np.array([model.solve(chain).aggregate_assets, hh.steady_state(inputs)["A"]]) - exact)
        row = faster(what, ours, "sequence-jacobian", theirs.warm, 1)
        yield row._replace(
            ours=f"{row.ours}, off by {errors[0]:.0e}", other=f"{row.other}, off by {errors[1]:.0e}"
        )


def wealth() -> Iterator[Row]:
    """The table of docs/choosing.md: capital in Aiyagari's economy, against that on a fine chain."""
    model = jd.models.Savings(beta=0.96, gamma=2)

    def capital(chain: jd.Chain) -> float:
        return float(
            model.equilibrium(jd.to_levels(jd.Chain.from_matrix(chain.P, chain.states))).aggregate_assets
        )

    for rho in (0.9, 0.99):
        process = jd.AR1(rho=rho, unconditional_std=0.6)
        truth = capital(jd.maxent(process, 101, span=5))
        yield Row(
            f"rho {rho}: capital on 101 points",
            f"{truth:.4f}",
            f"Tauchen-Hussey: {capital(jd.tauchen_hussey(process, 101, base='floden')):.4f}",
        )
        for method in (jd.maxent, jd.rouwenhorst, jd.tauchen, jd.tauchen_hussey, jd.adda_cooper):
            errors = []
            for n in (5, 9, 25):
                try:
                    errors.append(f"{capital(method(process, n)) / truth - 1:+.2%}")
                except ValueError:
                    errors.append("fails")
            yield Row(f"rho {rho}: `{method.__name__}` at n 5, 9 and 25", ", ".join(errors))
