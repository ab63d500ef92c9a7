"""Tables on the price of a Lucas tree."""

from collections.abc import Iterator

import numpy as np

import jaxdisc as jd
from benchmarks.measure import named_var
from benchmarks.papers.common import METHODS, SOLVER_FLOOR, Table, labels
from jaxdisc.models import LucasTree


def _log_errors(
    tree: LucasTree,
    chain: jd.Chain,
    process: jd.MarkovProcess,
    at: np.ndarray,
    degree: int = 0,
    relative: bool = True,
) -> list[float]:
    """The mean and the largest log10 error of a local polynomial, by default the one through all the nodes."""
    truth = np.asarray(tree.closed_form(process, at))
    gaps = np.abs(np.asarray(tree.price_dividend(chain, at, degree=degree or max(chain.shape) - 1)) - truth)
    errors = np.log10(gaps / (truth if relative else 1) + 1e-17)
    return [errors.mean(), errors.max()]


def _on_common_interval(tree: LucasTree, process: jd.AR1, n: int, methods: list[str]) -> np.ndarray:
    chains = [METHODS[method](process, n) for method in methods]
    at = np.linspace(
        max(chain.states[0] for chain in chains), min(chain.states[-1] for chain in chains), 1001
    )
    return np.array([_log_errors(tree, chain, process, at) for chain in chains]).T


def ar1(full: bool) -> Iterator[Table]:
    """Working paper, Table 11, and appendix, Table D.1."""
    sizes, rhos, methods = (
        (9, 15, 21),
        (0.49, 0.6, 0.7, 0.8, 0.9, 0.95),
        ["Even", "Quant", "Quad", "R", "Tauchen", "TH"],
    )
    tree = LucasTree(beta=0.95, gamma=2)
    cells = [
        _on_common_interval(tree, jd.AR1(rho=rho, unconditional_std=0.029, mean=0.018), n, methods)
        for n in sizes
        for rho in rhos
    ]
    yield Table(
        "working paper 11",
        labels(("mean", "max"), sizes, rhos),
        methods,
        np.vstack(np.stack(cells, 1)),
        0.05,
        SOLVER_FLOOR - 1.5,
    )

    methods = ["Even", "Quant", "Quad", "Even(4)", "R", "Tauchen", "TH"]
    cases = [(n, 0.405, 2) for n in (5, 9, 15, 21)] + [(9, rho, 2) for rho in (0.5, 0.6, 0.7, 0.8)]
    cases += [(9, 0.9, 1.5), (15, 0.9, 1.5), (15, 0.95, 1.3), (21, 0.95, 1.3)]
    errors = [
        _on_common_interval(
            LucasTree(beta=0.95, gamma=gamma), jd.AR1(rho=rho, sigma=0.0589, mean=0.0559), n, methods
        )[0]
        for n, rho, gamma in cases
    ]
    dollars = 1e6 * 10 ** np.array(errors)
    yield Table(
        "appendix D.1",
        [f"{n} {rho} gamma {gamma}" for n, rho, gamma in cases],
        methods,
        dollars,
        0.12 * dollars + 0.005,
    )


def var(full: bool) -> Iterator[Table]:
    """Working paper, Table 12. Errors are taken at 41 x 41 points, in a region that the paper leaves open."""
    process, tree = named_var("consumption_dividends"), LucasTree(beta=0.95, gamma=2, dividend=1)
    sizes, methods = (5, 9, 13), ["Even", "Quant", "Quad", "TH", "GL0", "GL"]
    shares = np.stack(np.meshgrid(*[np.linspace(0, 1, 41)] * 2), -1).reshape(-1, 2)

    def grid(chain: jd.Chain) -> np.ndarray:
        x, n = np.asarray(chain.states), chain.shape[0]
        return x[0] + shares @ (x[[n - 1, -n]] - x[0])

    def box(chain: jd.Chain) -> np.ndarray:
        return np.min(x := np.asarray(chain.states), 0) + shares * np.ptp(x, 0)

    chains = [[METHODS[method](process, n) for method in methods] for n in sizes]
    for reading, region, options in (
        ("own grid", grid, {}),
        ("box around it", box, {}),
        ("own grid and cubics", grid, {"degree": 3}),
        ("box and cubics", box, {"degree": 3}),
        ("own grid and absolute errors", grid, {"relative": False}),
    ):
        cells = np.array(
            [[_log_errors(tree, x, process, region(x), **options) for x in row] for row in chains]
        )
        values = np.vstack(cells.transpose(2, 0, 1))
        yield Table(f"working paper 12, {reading}", labels(("mean", "max"), sizes), methods, values, 0.05)
