"""What is compiled. A job takes three parameters near one, and whether to use many points and moments."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdisc as jd
from tests import cases

Job = Callable[[Array, bool], Any]


def _built(
    process: Callable[[Array], Any], method: Callable[..., jd.Chain], few: Any, many: Any, **options: Any
) -> Job:
    """A method at two sizes. A size is `n`, or `n` and the moments."""

    def job(t: Array, large: bool) -> Any:
        size = many if large else few
        sizes = size if isinstance(size, dict) else {"n": size}
        chain = method(process(t), **sizes, **options)
        return chain.factors, chain.states

    return job


def _case(name: str) -> Callable[[Array], Any]:
    return cases.CASES[name][0]


def _wide_var(t: Array, size: int) -> jd.VAR:
    coefs = 0.6 * np.eye(size) + 0.1 * np.random.default_rng(size).normal(size=(size, size))
    return jd.VAR(coefs=t[0] * coefs.astype(t.dtype), cov=t[1] * jnp.eye(size, dtype=t.dtype))


def _hard_var(t: Array) -> jd.VAR:
    """It has no exact grid, so a plain call goes through every stage of the search."""
    return jd.VAR(
        coefs=jnp.diag(jnp.stack([0.99 * t[0], 0.5 * t[1]])), cov=jnp.array([[1, 0.98], [0.98, 1]], t.dtype)
    )


def _wild(t: Array) -> jd.StochasticVolatility:
    return jd.StochasticVolatility(rho=0.9 * t[0], sigma=0.1 * t[1], vol_rho=0.9, vol_sigma=0.5 * t[2])


def _arma(t: Array) -> jd.ARMA:
    return jd.ARMA(coefs=[0.8 * t[0]], ma=[-0.3 * t[1]], shock=jd.Normal(std=0.2 * t[2]))


def _income(t: Array, large: bool) -> jd.Chain:
    return jd.rouwenhorst(cases.ar1(t), 41 if large else 5)


def _products(t: Array, large: bool) -> Any:
    chain = jd.tauchen(_wide_var(t, 3), 15 if large else 4)
    return chain.expect(chain.states), chain.push(chain.states[:, 0]), chain.autocov(2), chain.mean()


def _singular(t: Array, large: bool) -> Any:
    chain = jd.maxent(cases.singular(t), (21, 121) if large else (5, 8))
    return chain.expect(chain.states), chain.push(chain.states[:, 0])


def _elimination(t: Array, large: bool) -> Any:
    return jd.tauchen(cases.var(t), 25 if large else 9).stationary()


def _simulation(t: Array, large: bool) -> Any:
    chain, key = jd.tauchen(cases.var(t), 25 if large else 5), jax.random.key(0)
    path = chain.simulate(key, 10_000, start=0)
    return path, chain.simulate(key, 50, paths=1000, start=0), chain.index(path[:100])


def _life_cycle(t: Array, large: bool) -> Any:
    life = jd.LifeCycleAR1(ages=40 if large else 4, rho=t[0], sigma=0.1 * t[1])
    income = jd.to_levels(jd.rouwenhorst(life, 15 if large else 3))
    return income.by_age().mean, jd.models.Savings(beta=0.95 * t[2], gamma=2).solve(income).aggregate_assets


def _composed(t: Array, large: bool) -> Any:
    types = jd.Distribution.gaussian_quadrature(jd.Normal(std=t[0]), 9 if large else 3).to_chain(
        permanent=True
    )
    chain = jd.Chain.product(_income(t, large), types)
    return chain.with_discrete(jax.nn.sigmoid(chain.states[:, 0])).cov()


def _distribution(t: Array, large: bool) -> Any:
    return jd.Distribution.from_density(cases.mixture(t), 61 if large else 7, moments=6 if large else 2)


def _filter(t: Array, large: bool) -> Any:
    return jd.smooth_states(_income(t, large), lambda y, x: -((y - x) ** 2) / t[1], cases.series(t))


def _savings(t: Array, large: bool) -> Any:
    model, income = jd.models.Savings(beta=0.9 * t[0], gamma=3), jd.to_levels(_income(t, large))
    return (model.equilibrium if large else model.solve)(income).aggregate_assets


def _lucas(t: Array, large: bool) -> Any:
    growth, tree = jd.AR1(rho=0.5 * t[0], sigma=0.02 * t[1]), jd.models.LucasTree(beta=0.9 * t[2], gamma=2)
    chain = jd.rouwenhorst(growth, 101 if large else 9)
    return tree.price_dividend(chain, at=0.01), tree.closed_form(growth, 0.01), tree.projection(growth, 0.01)


def _disasters(t: Array, large: bool) -> Any:
    return jd.models.RareDisasters().price_dividend(
        jd.maxent(_case("maxent resilience")(t), 41 if large else 5)
    )


def _growth(t: Array, large: bool) -> Any:
    model = jd.models.Growth(alpha=0.36 * t[0], beta=0.95, delta=0.1)
    chain = jd.rouwenhorst(jd.AR1(rho=0.9 * t[1], sigma=0.01), 21 if large else 3)
    return (model.value_iteration if large else model.collocation)(chain).moments(200).std


def _cloud(t: Array, large: bool) -> Any:
    def process(scale: Any) -> jd.VAR:
        coefs = np.array([0.6 * np.eye(3) + 0.05, 0.1 * np.eye(3)], t.dtype)
        return jd.VAR(coefs=scale * coefs, cov=np.eye(3, dtype=t.dtype))

    with jax.core.eval_context():
        grid = jd.fit_grid(process(1), grid="cloud", max_states=8192 if large else 512)
    chain = jd.maxent(process(t[0]), grid=grid)
    return chain.expect(chain.states), chain.stationary(), chain.simulate(jax.random.key(0), 10, start=0)


def _garch(h: Array, e: Array, params: Array) -> Array:
    return 0.05 * params[0] + (0.8 + 0.1 * params[1] * e[0] ** 2) * h


def _to_fit(t: Array, large: bool) -> Any:
    return cases.var(t) if large else jd.SimulatedProcess(step=_garch, start=1, shocks=1, params=t)


def _pinned_fit(t: Array, large: bool) -> Any:
    with jax.core.eval_context():
        grid = jd.fit_grid(
            _to_fit(jnp.ones(3, t.dtype), large), grid="fitted", max_states=100 if large else 20
        )
    chain = jd.maxent(_to_fit(t, large), grid=grid)
    return chain.P, chain.states


def _with(n: Any, moments: int) -> dict[str, Any]:
    return {"n": n, "moments": moments}


JOBS: dict[str, Job] = {
    "AR1": _built(cases.ar1, jd.maxent, 9, 41),
    "AR1, many moments": _built(cases.ar1, jd.maxent, _with(41, 4), _with(61, 6)),
    "AR1, quantile grid": _built(cases.ar1, jd.maxent, _with(7, 1), 301, grid="quantile", fallback="drop"),
    "VAR": _built(_hard_var, jd.maxent, 9, 17),
    "VAR, even grid": _built(cases.var, jd.maxent, _with(9, 4), 35, grid="even"),
    "VAR of four": _built(lambda t: _wide_var(t, 4), jd.maxent, 11, 15),
    "VAR on given states": lambda t, large: (
        jd.maxent(cases.var(t), grid=[np.linspace(-1.5, 1.5, 15 if large else 5)] * 2).P
    ),
    "AR, mixture": _built(_case("maxent mixture"), jd.maxent, 11, _with(41, 4)),
    "AR, Student's t": _built(_case("maxent t"), jd.maxent, 5, 51, grid="gauss-legendre"),
    "ARMA": _built(_arma, jd.maxent, 5, 41),
    "stochastic volatility": _built(_wild, jd.maxent, 7, (41, 9)),
    "realized volatility": _built(_case("maxent volatility"), jd.maxent, 5, 21, grid="gauss-hermite"),
    "regimes": _built(cases.regimes, jd.maxent, 7, 41),
    "singular VAR": _singular,
    "switching VAR": _built(cases.switching, jd.maxent, 7, 41),
    "life-cycle VAR": _built(cases.life_cycle_var, jd.maxent, 5, 15),
    "CIR": _built(_case("maxent CIR"), jd.maxent, 7, _with(41, 4)),
    "life cycle": _built(_case("maxent life cycle"), jd.maxent, 7, 41),
    "kernel": _built(_case("maxent kernel"), jd.maxent, 7, 41),
    "own process": _built(cases.custom, jd.maxent, 7, _with(41, 3)),
    "tauchen": _built(cases.var, jd.tauchen, 4, 41, span="variance"),
    "tauchen_rouwenhorst": _built(cases.volatility, jd.tauchen_rouwenhorst, 4, 21),
    "terry_knotek": _built(cases.var, jd.terry_knotek, 3, 11),
    "tauchen_hussey": _built(cases.var, jd.tauchen_hussey, 4, 21),
    "rouwenhorst": _built(cases.ar1, jd.rouwenhorst, 5, 201),
    "adda_cooper": _built(cases.ar1, jd.adda_cooper, 5, 41),
    "gospodinov_lkhagvasuren": _built(cases.var, jd.gospodinov_lkhagvasuren, 5, 21),
    "distribution": _distribution,
    "products and moments": _products,
    "elimination": _elimination,
    "simulation": _simulation,
    "products of chains": _composed,
    "filter": _filter,
    "savings": _savings,
    "life-cycle savings": _life_cycle,
    "Lucas tree": _lucas,
    "rare disasters": _disasters,
    "growth": _growth,
    "point cloud": _cloud,
    "pinned fitted chain": _pinned_fit,
}


def _reports(t: Array, large: bool) -> Any:
    process = cases.var(t)
    return str(jd.accuracy(jd.maxent(process) if large else jd.maxent(process, tol=1e-3), process))


def _sweep(t: Array, large: bool) -> Any:
    batch = t[None] * np.linspace(0.9, 1, 2000 if large else 20, dtype=t.dtype)[:, None]
    return jd.sweep(lambda t: jd.maxent(cases.var(t), 9), batch)


def _calibration(t: Array, large: bool) -> Any:
    start, method = (cases.var(t), jd.tauchen) if large else (cases.ar1(t), jd.rouwenhorst)
    truth = method(start, 3)
    targets = {"cov": 2 * truth.cov(), "autocov": truth.autocov(1)}
    return jd.calibrate(lambda process: method(process, 3), start, targets=targets, max_steps=1).loss


def _fit(t: Array, large: bool) -> Any:
    return jd.maxent(_to_fit(t, large), grid="fitted", max_states=100 if large else 20).P


# These read their own results, and so have only a plain form.
PLAIN_JOBS: dict[str, Job] = {
    "reports": _reports,
    "sweep": _sweep,
    "calibration": _calibration,
    "fitted chain": _fit,
}
