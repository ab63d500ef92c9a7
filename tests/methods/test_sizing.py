"""Grids for a stated error or number of states, and for changing volatility."""

import re

import jax
import numpy as np
import pytest
from helpers import (
    MIXTURE,
    VOLATILITY,
    arrays,
    close,
    cov_error,
    named_var,
    quiet,
    shock_moments,
    stationary_by_numpy,
    var_shock_errors,
)

import jaxdisc as jd


def regimes(rho, P, scales):
    return jd.RegimeVAR(var=jd.VAR(coefs=[[rho]], cov=[[1.0]]), volatility=jd.Chain.from_matrix(P, scales))


BLOOM = regimes(0.95, [[0.974, 0.026], [0.06, 0.94]], [0.051, 0.051 * 4.1])


@pytest.mark.parametrize(
    ("name", "tol", "states"),
    [
        ("cycle", 1e-2, 225),
        ("cycle", 1e-6, 576),
        ("correlated_shocks", 1e-4, 33),
        ("us_growth_unemployment_rate", 1e-6, 195),
    ],
)
def test_a_var_reaches_its_tolerance_on_few_states(name, tol, states):
    process = named_var(name)
    chain = jd.maxent(process, tol=tol)
    assert chain.n_states <= 1.1 * states and jd.accuracy(chain, process).error <= tol
    assert (
        cov_error(chain, process) <= tol
        and np.asarray(chain.stationary()) @ var_shock_errors(chain, process) < 3 * tol
    )


def test_max_states_is_kept_to_and_a_tolerance_beyond_it_says_what_can_be_reached(monkeypatch):
    process, cycle = named_var("us_growth_unemployment_rate"), named_var("cycle")
    with pytest.warns(jd.MomentWarning, match="distribution error is 0.18"):
        chain = jd.maxent(process, max_states=729)
    assert chain.n_states <= 729 and jd.accuracy(chain, process).error <= 1e-12
    with pytest.warns(jd.MomentWarning):
        chain = jd.maxent(cycle, max_states=81)
    error = jd.accuracy(chain, cycle).error
    assert chain.n_states <= 81 and error < 0.08
    with pytest.raises(ValueError, match=f"within max_states=81: the least error found is {error:.2g}"):
        jd.maxent(cycle, tol=1e-6, max_states=81)
    monkeypatch.setattr(jd.limits, "chain_bytes", 2 * 15**3 * 8 + 15**2 * 20)
    with pytest.raises(ValueError, match="jd.limits.chain_bytes.*least error found is 0.0039"):
        jd.maxent(cycle, tol=1e-6)


def test_a_limit_that_leaves_nothing_worth_building_is_an_error_that_says_so():
    for process in named_var("cycle"), jd.StochasticVolatility(**VOLATILITY):
        with pytest.raises(ValueError, match="within max_states=5, and the smallest has 9 states"):
            jd.maxent(process, max_states=5)
    slow = jd.VAR(coefs=[[0.999, 0, 0], [0.3, 0.99, 0], [0, 0.4, 0.5]], cov=0.9 + 0.1 * np.eye(3))
    with pytest.raises(ValueError, match="within max_states=4000: the least error found is far above it"):
        jd.maxent(slow, tol=1e-8, max_states=4000)


@pytest.mark.slow
def test_a_large_chains_warning_measures_the_error_of_a_narrow_grid(monkeypatch):
    process = jd.VAR(coefs=[[0.9, 0], [0.1, 0.8]], cov=np.eye(2))
    with pytest.warns(jd.MomentWarning) as caught:
        chain = jd.maxent(process, 143, span=1)
    stated = float(re.search(r"error is (\S+)", str(caught[0].message))[1])
    assert 0.9 < stated / cov_error(chain, process) < 1.1
    monkeypatch.setattr("jaxdisc.methods.maxent.review._MOST_MEASURED", 20_000)
    with pytest.warns(jd.MomentWarning, match="has not been measured"):
        jd.maxent(process, 143, span=1)


def test_a_fitted_grid_works_under_jit_where_the_error_points_to_it():
    process = named_var("correlated_shocks")
    grid = jd.fit_grid(process, tol=1e-4)
    close(jax.jit(lambda x: jd.maxent(x, grid=grid).P)(process), jd.maxent(process, tol=1e-4).P, 1e-10)
    with pytest.raises(TypeError, match=r"fit_grid\(process, tol="):
        jax.jit(lambda x: jd.maxent(x, tol=1e-4))(process)
    with pytest.raises(ValueError, match="n=9 was given too"):
        jd.maxent(process, 9, tol=1e-4)


def lags_truth(process, x):
    std, mean = float(process.shock.std), float(process.mean)
    return mean + (x - mean) @ [0.6, -0.3], std, std**2 * 1.3 / (0.7 * (1.3**2 - 0.6**2))


def volatility_truth(_, x):
    log_mean = np.log(0.007**2) - 0.06**2 / 0.19 / 2
    std = np.exp((0.1 * log_mean + 0.9 * x[:, 1] + 0.06**2 / 2) / 2)
    return 0.95 * x[:, 0], std, 0.007**2 / (1 - 0.95**2)


def cir_truth(_, x):
    rho = np.exp(-0.125)
    return 0.04 + rho * (x[:, 0] - 0.04), np.sqrt(0.02 * (1 - rho) * (rho * x[:, 0] + 0.02 * (1 - rho))), 4e-4


# Each has the first variable's true conditional mean and standard deviation at given states, and its variance.
FAMILIES = {
    "lags": (lambda: jd.AR(coefs=[0.6, -0.3], shock=jd.GaussianMixture(**MIXTURE)), lags_truth),
    "volatility": (lambda: jd.StochasticVolatility(**VOLATILITY), volatility_truth),
    "CIR": (lambda: jd.CIR(kappa=0.5, theta=0.04, sigma=0.1, dt=0.25), cir_truth),
    "life cycle": (
        lambda: jd.LifeCycleAR1(ages=5, rho=1, sigma=0.1, initial=jd.Normal(std=0.1)),
        lambda _, x: (x[:, 0] * (x[:, 1] < 4), 0.1, 0.03),
    ),
    "life cycle from one point": (lambda: jd.LifeCycleAR1(ages=5, rho=1, sigma=0.1), None),
    "resilience": (jd.Resilience, lambda process, x: (*process.conditional(0, [x[:, 0]], ())[:2], None)),
}


@pytest.mark.parametrize(
    ("name", "states"),
    [
        ("lags", 16),
        ("volatility", 9),
        ("CIR", 3),
        ("life cycle", 15),
        ("life cycle from one point", 15),
        ("resilience", 13),
    ],
)
@pytest.mark.slow
def test_other_families_reach_a_tolerance(name, states):
    process, truth = FAMILIES[name][0](), FAMILIES[name][1]
    chain = jd.maxent(process, tol=1e-3)
    assert jd.accuracy(chain, process).error <= 1e-3 and chain.n_states <= states
    if truth:
        (P, x), (mean, std, variance) = arrays(chain), truth(process, arrays(chain)[1])
        law, (first, second) = stationary_by_numpy(P), shock_moments(chain, mean, std)
        assert max(law @ abs(first), law @ abs(second - first**2 - 1)) <= 1e-3
        if variance:
            close(law @ (x[:, 0] - law @ x[:, 0]) ** 2, variance, rtol=1e-3)


def test_half_of_a_last_step_that_was_too_long_is_taken_back():
    process = jd.CIR(kappa=0.1, theta=0.04, sigma=0.12, dt=0.25)
    assert jd.maxent(process, tol=1e-4).n_states <= 13


@pytest.mark.parametrize("size", [{}, {"tol": 1e-3}, {"max_states": 30}])
def test_a_search_that_meets_nan_names_its_cause(size):
    with pytest.raises(ValueError, match="log_density returns NaN"):
        jd.maxent(jd.Process(log_density=log_of_negative, moments=unit_moments, bounds=(-3, 3)), **size)


def log_of_negative(y, _):
    return jax.numpy.log(y) - y


def unit_moments(x):
    return 0 * x, 1.0


@pytest.mark.parametrize(
    ("process", "n", "most"),
    [(BLOOM, 7, 3e-3), (BLOOM, 15, 1e-12), (regimes(0.9, [[0.9, 0.1], [0.1, 0.9]], [0.05, 0.3]), 7, 3e-4)],
)
def test_regimes_keep_the_levels_variance(process, n, most):
    with quiet():
        chain = jd.maxent(process, n)
    scales, rho = process.volatility, process.var.coefs[0, 0]
    close(chain.cov()[0, 0], scales.stationary() @ scales.states**2 / (1 - rho**2), rtol=most)


def test_the_warnings_call_mends_the_chain():
    with pytest.warns(jd.MomentWarning) as caught:
        chain = jd.maxent(BLOOM, 7)
    message = str(caught[0].message)
    assert (
        message.startswith(f"The chain's error is {jd.accuracy(chain, BLOOM).error:.2g} ")
        and "grid=" not in message
    )
    mended = eval(re.search(r"jd\.maxent\(.*?\)", message)[0], {"jd": jd, "process": BLOOM})
    assert jd.accuracy(mended, BLOOM).error <= 1e-4


# Venezuela and Argentina, converted from Fernández-Villaverde et al. (2011).
@pytest.mark.parametrize(
    ("values", "most"), [((0.94, 0.001865, 0.91, 0.64), 1e-5), ((0.97, 0.020402, 0.94, 0.92), 3e-5)]
)
@pytest.mark.slow
def test_wild_volatility_keeps_the_mean_variance_and_the_levels(values, most):
    rho, sigma, vol_rho, vol_sigma = values
    with quiet():
        chain = jd.maxent(
            jd.StochasticVolatility(
                rho=rho, sigma=sigma, vol_rho=vol_rho, vol_sigma=vol_sigma, realized=True
            ),
            (41, 9),
        )
    close(np.asarray(chain.stationary()) @ np.exp(arrays(chain)[1][:, 1]), sigma**2, rtol=1e-8)
    close(chain.cov()[0, 0], sigma**2 / (1 - rho**2), rtol=most)
    close(chain.cov()[1, 1], vol_sigma**2 / (1 - vol_rho**2), rtol=1e-8)


def test_heavy_tails_get_nodes_that_are_dense_at_the_center():
    points, weights, matched = jd.Distribution.from_density(jd.StudentT(df=4.5, std=1), 7, moments=4)
    gaps = np.diff(points)
    assert matched == 4 and gaps[0] > 2 * gaps[2]
    close(weights @ points**4, 15, 1e-9)
