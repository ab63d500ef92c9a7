"""Chains that get the whole distribution right, judged by the economics on them."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from helpers import MIXTURE, VOLATILITY, arrays, close, named_var, stationary_by_numpy, true_cov
from scipy import stats

import jaxdisc as jd
from jaxdisc.cli import command
from jaxdisc.methods.maxent import api

A = np.array([1, 1.5, 2])


def by_hand(chain, z, conditional, stationary):
    """The distribution error along standardized values `z`, given the true characteristic functions."""
    waves, law = np.exp(1j * np.outer(z, A)), np.asarray(chain.stationary())
    return np.maximum(law @ abs(arrays(chain)[0] @ waves - conditional), abs(law @ waves - stationary)).max()


def gaussian_error(chain, coefs, cov, stationary):
    x, stds = arrays(chain)[1], np.sqrt(np.diag(stationary))
    rows = [[1]] if len(stds) == 1 else [[1, 0], [0, 1], [1, 1], [1, -1]]
    directions = [t / np.sqrt(t @ stationary @ t) for t in np.array(rows) / stds]
    return max(
        by_hand(
            chain,
            x @ t,
            np.exp(1j * np.outer(x @ coefs.T @ t, A) - t @ cov @ t * A**2 / 2),
            np.exp(-(A**2) / 2),
        )
        for t in directions
    )


def test_the_error_of_a_var_by_hand_in_any_units_and_under_jit():
    coefs, cov, units = (
        np.array([[0.8, 0.1], [-0.2, 0.5]]),
        np.array([[1, 0.4], [0.4, 2]]),
        np.array([1e-4, 1e3]),
    )
    process, other = (
        jd.VAR(coefs=coefs, cov=cov),
        jd.VAR(coefs=coefs * np.outer(units, 1 / units), cov=cov * np.outer(units, units), mean=[1, 5e4]),
    )
    chain = jd.tauchen(process, 7)
    expected = gaussian_error(chain, coefs, cov, true_cov(process))
    close(jd.accuracy(chain, process).distribution_error, expected, 1e-13)
    close(jax.jit(jd.accuracy)(jd.tauchen(other, 7), other).distribution_error, expected, 1e-9)
    chain = jd.maxent(process)
    assert gaussian_error(chain, coefs, cov, true_cov(process)) <= 1e-3 and chain.n_states < 130


def test_the_error_of_cir_and_of_heavy_tails_by_hand():
    process = jd.CIR(kappa=0.5, theta=0.04, sigma=0.1, dt=0.25)
    chain, unit = jd.maxent(process, 5), 0.01 * (1 - np.exp(-0.125)) / 2
    x, t = np.asarray(chain.states), A / 0.02
    shift = (x * np.exp(-0.125))[:, None]
    conditional = np.exp(1j * t * shift / (1 - 2j * t * unit)) / (1 - 2j * t * unit) ** 4
    expected = by_hand(chain, x / 0.02, conditional, (1 - 0.01j * t) ** -4)
    close(jd.accuracy(chain, process).distribution_error, expected, 1e-6)

    process = jd.AR(coefs=[0.6], shock=jd.StudentT(df=3, std=0.8))
    chain = jd.maxent(process, 5)
    x, u = np.asarray(chain.states), 0.8 * np.outer(0.6 ** np.arange(99), A)
    own = (1 + u) * np.exp(-u)
    expected = by_hand(chain, x, np.exp(0.6j * np.outer(x, A)) * own[0], own.prod(0))
    close(jd.accuracy(chain, process).distribution_error, expected, 2e-5)


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-9])
def test_the_chain_converges_to_the_process(tol):
    chain = jd.maxent(jd.AR1(rho=0.6, sigma=0.8), distribution_tol=tol)
    assert tol / 100 < gaussian_error(chain, np.array([[0.6]]), np.array([[0.64]]), np.eye(1)) <= tol


@pytest.mark.parametrize(("rho", "capital", "gini"), [(0.9, 7.8805, 0.54582), (0.97, 7.3988, 0.66454)])
@pytest.mark.slow
def test_aiyagaris_economy(rho, capital, gini):
    """The true values are from 41 points over 5.5 standard deviations."""
    chain = jd.maxent(jd.AR1(rho=rho, unconditional_std=0.6))
    found = jd.models.Savings(beta=0.96, gamma=2).equilibrium(jd.to_levels(chain))
    mass, a = np.asarray(found.distribution).sum(0), np.asarray(found.assets)
    close(found.aggregate_assets, capital, rtol=1e-3)
    close(mass @ abs(a[:, None] - a) @ mass / 2 / (mass @ a), gini, 0.002)
    assert chain.n_states <= 20


def test_a_lucas_tree_and_the_tails_of_unemployment():
    chain = jd.maxent(jd.AR1(rho=0.8, unconditional_std=0.02, mean=0.018))
    close(jd.models.LucasTree(beta=0.95, gamma=10).price_dividend(chain, at=0.018), 7.398186, rtol=3e-3)
    process = named_var("us_unemployment_inflation_rate")
    chain, levels = jd.maxent(process), np.array([9, 10])
    chances = np.asarray(chain.stationary()) @ (np.asarray(chain.states)[:, :1] > levels)
    close(chances, stats.norm.sf(levels, process.mean[0], true_cov(process)[0, 0] ** 0.5), rtol=0.1)
    assert chain.n_states <= 5000


FAMILIES = {
    "mixture": lambda: jd.AR(coefs=[0.405], shock=jd.GaussianMixture(**MIXTURE)),
    "ARMA": lambda: jd.ARMA(coefs=[0.5], ma=[0.5], shock=jd.Normal(std=3)),
    "volatility": lambda: jd.StochasticVolatility(**VOLATILITY, realized=True),
    "regimes": lambda: jd.RegimeVAR(
        var=jd.VAR(coefs=[[0.5]], cov=[[1.0]]),
        volatility=jd.Chain.from_matrix([[0.9, 0.1], [0.3, 0.7]], [1.0, 2.0]),
    ),
    "resilience": jd.Resilience,
    "life cycle": lambda: jd.LifeCycleAR1(ages=4, rho=1, sigma=0.1),
    "own": lambda: jd.Process(log_density=lambda y, x: -0.5 * (y - 2 * jnp.tanh(x / 2)) ** 2, bounds=(-6, 6)),
}


def normal(mean, variance, t):
    return np.exp(1j * np.outer(mean, t) - np.outer(variance, t**2) / 2)


def mixture_law(process, x, t):
    def shock(t):
        return MIXTURE["weights"] @ normal(MIXTURE["means"], np.square(MIXTURE["stds"]), t)

    return normal(0.405 * x[:, 0], 0, t) * shock(t), np.prod([shock(0.405**k * t) for k in range(50)], 0)


def volatility_law(process, x, t):
    z, weights = np.polynomial.hermite_e.hermegauss(20)
    logs = 0.1 * (np.log(0.007**2) - 0.06**2 / 0.38) + 0.9 * x[:, 1]
    rows = [normal(0.95 * x[:, 0], np.exp(logs + 0.06 * node), t) for node in z]
    return np.tensordot(weights / weights.sum(), rows, 1), None


def resilience_law(process, x, t):
    (low, high), (mean, std, _) = map(float, process.bounds), process.conditional(0, [x[:, 0]], ())
    mean, std = (np.asarray(mean)[:, None] - low) / (high - low), np.asarray(std)[:, None] / (high - low)
    size = mean * (1 - mean) / std**2 - 1
    beta = np.vectorize(lambda *args: complex(mpmath.hyp1f1(*args)))(mean * size, size, 1j * t * (high - low))
    return np.exp(1j * t * low) * beta, None


def life_cycle_law(process, x, t):
    alive = x[:, 1] < 3
    return normal(alive * x[:, 0], alive * 0.01, t), normal(0, 0.01 * np.arange(4), t).mean(0)


# The first variable's characteristic function at `t`: given each state `x`, and stationary if that has a closed form.
LAWS = {
    "mixture": mixture_law,
    "ARMA": lambda _, x, t: (normal(x[:, 0] - 0.5 * x[:, 1], 9, t), normal(0, 21, t)[0]),
    "volatility": volatility_law,
    "regimes": lambda _, x, t: (normal(0.5 * x[:, 0], x[:, 1] ** 2, t), None),
    "resilience": resilience_law,
    "life cycle": life_cycle_law,
    "own": lambda _, x, t: (normal(2 * np.tanh(x[:, 0] / 2), 1, t), None),
}


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.slow
def test_every_family_reaches_the_default(name):
    process = FAMILIES[name]()
    chain = jd.maxent(process)
    assert jd.accuracy(chain, process).distribution_error <= 1e-3
    P, x = arrays(chain)
    law = stationary_by_numpy(P)
    t = A / np.sqrt(law @ (x[:, 0] - law @ x[:, 0]) ** 2)
    waves, (rows, stationary) = np.exp(1j * np.outer(x[:, 0], t)), LAWS[name](process, x, t)
    assert (law @ abs(P @ waves - rows)).max() <= 1e-3
    assert stationary is None or abs(law @ waves - stationary).max() <= 1e-3


def test_the_stationary_law_under_regimes_against_a_simulation():
    process, rng = FAMILIES["regimes"](), np.random.default_rng(0)
    x, wild = np.zeros(400_000), rng.random(400_000) < 0.25
    for _ in range(15):
        x, wild = (
            0.5 * x + (1 + wild) * rng.normal(size=len(x)),
            rng.random(len(x)) < np.where(wild, 0.7, 0.1),
        )
    chain = jd.maxent(process, distribution_tol=1e-4)
    assert jd.accuracy(chain, process).distribution_error <= 1e-4
    found = np.asarray(chain.stationary()) @ np.exp(1j * (np.asarray(chain.states) @ [0.7, 2.0]))
    close(found, np.exp(1j * (0.7 * x + 2 * (1 + wild))).mean(), 4e-3)


def test_limits_on_the_states(monkeypatch):
    process, var = jd.AR1(rho=0.6, sigma=0.8), named_var("schmitt_grohe_uribe")
    assert jd.accuracy(jd.maxent(process, max_states=2000), process).distribution_error < 1e-11
    report = jd.accuracy(chain := jd.maxent(var, max_states=200), var)
    assert chain.n_states <= 200 and report.error <= 1e-6 and report.distribution_error < 3e-3
    with pytest.raises(ValueError, match=r"needs about \d+ states, past max_states=5"):
        jd.maxent(process, distribution_tol=1e-5, max_states=5)
    with pytest.raises(TypeError, match=r"jd.fit_grid\(process\) outside"):
        jax.jit(jd.maxent)(process)
    monkeypatch.setattr(api, "DEFAULT_STATES", 120)
    with pytest.warns(jd.MomentWarning, match="distribution error is 0.0.*within 120 states"):
        assert 100 < jd.maxent(var).n_states <= 120


def test_the_command_and_a_pinned_grid_give_the_same_chain(tmp_path):
    (tmp_path / "p.toml").write_text("rho = 0.6\nsigma = 0.8\nn = 3")
    flags = ["--distribution-tol", "1e-2", "--out", str(tmp_path / "c.npz"), "--no-cache"]
    assert command.main([str(tmp_path / "p.toml"), *flags]) == 0
    process = jd.AR1(rho=0.6, sigma=0.8)
    close(
        jd.load(tmp_path / "c.npz").P,
        jd.maxent(process, grid=jd.fit_grid(process, distribution_tol=1e-2)).P,
        1e-14,
    )
