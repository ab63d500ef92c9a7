"""Prices, tails and thresholds against closed forms, and the errors that warnings state against measured ones."""

import re

import numpy as np
import pytest
from helpers import arrays, close, quiet, stationary_by_numpy, true_cov
from scipy.stats import norm

import jaxdisc as jd


def bond_error(chain, rho, sigma, gamma):
    """The relative error in the mean of `E exp(-gamma (x' - x))`, for the first variable."""
    P, x = arrays(chain)
    prices = (P * np.exp(-gamma * (x[None, :, 0] - x[:, :1]))).sum(1)
    return abs(np.asarray(chain.stationary()) @ prices / np.exp((gamma * sigma) ** 2 / (1 + rho)) - 1)


def threshold_error(chain, std, column=0):
    """The worst error of `P(x < c)` over all `c`."""
    x, where = np.unique(arrays(chain)[1][:, column].round(12), return_inverse=True)
    found, true = np.bincount(where, np.asarray(chain.stationary())).cumsum(), norm.cdf(x / std)
    return max(np.abs(found - true).max(), np.abs(found[:-1] - true[1:]).max())


@pytest.mark.parametrize("rho", [0, 0.9, 0.97, 0.99, 0.999, 0.9999])
def test_the_default_chain_prices_a_bond_at_any_persistence(rho):
    assert bond_error(jd.maxent(jd.AR1(rho=rho, sigma=0.1)), rho, 0.1, 4) < 4e-4


@pytest.mark.parametrize("size", [{}, {"max_states": 400}, {"distribution_tol": 1e-3, "tol": 1e-5}])
def test_no_row_of_a_persistent_var_jumps_across_the_grid(size):
    process = jd.VAR(coefs=[[0.99, 0], [0.1, 0.5]], cov=0.01 * np.eye(2))
    assert bond_error(jd.maxent(process, **size), 0.99, 0.1, 4) < 4e-4


def test_an_end_row_is_geometric_with_the_right_mean_and_claims_no_more():
    chain = jd.maxent(jd.AR1(rho=0.99, sigma=0.1))
    P, x = chain.to_numpy()[::-1]
    close(P[0, 1:8] / P[0, :7], P[0, 1] / P[0, 0], rtol=1e-8)
    close(P @ x, 0.99 * x, 1e-12)
    assert chain.matched.tolist() == [1, *[2] * (len(x) - 2), 1]


@pytest.mark.parametrize(
    ("rho", "n", "bond"),
    [(0.8, 50, 1e-10), (0.945, 101, 1e-10), (0.99, 51, 2e-5), (0.99, 101, 1e-9), (0.999, 301, 1e-6)],
)
def test_many_points_go_where_the_mass_is_and_keep_the_tails(rho, n, bond):
    process = jd.AR1(rho=rho, sigma=0.1)
    chain, std = jd.maxent(process, n), float(process.unconditional_std)
    # On an even grid the worst error is half of the middle node's mass.
    assert threshold_error(chain, std) < norm.pdf(0) * 4.5 / (n - 1)
    assert chain.matched.min() == 2 and bond_error(chain, rho, 0.1, 4) < bond


def test_each_axis_of_a_var_with_many_points_does_so_too():
    chain = jd.maxent(jd.VAR(coefs=np.diag([0.95, 0.5]), cov=np.eye(2)), (61, 9))
    assert threshold_error(chain, (1 - 0.95**2) ** -0.5) < norm.pdf(0) * 4.5 / 60 and chain.matched.min() == 2


def test_fewer_points_stay_even():
    x = np.asarray(jd.maxent(jd.AR1(rho=0.95, unconditional_std=1), 49).states)
    close(x, np.linspace(-1, 1, 49) * 48**0.5, 1e-12)


def test_a_grid_with_no_tails_says_so():
    process = jd.VAR(
        coefs=[[0.31, 0.067], [-0.222, 0.977]], cov=[[0.69, -0.15], [-0.15, 0.079]], names=["a", "b"]
    )
    with pytest.warns(jd.MomentWarning, match="reaches only 1.12 standard deviations of b"):
        chain = jd.maxent(process, 9)
    close(np.abs(chain.states[:, 1]).max() / true_cov(process)[1, 1] ** 0.5, 1.12, 0.005)


@pytest.mark.parametrize("size", [{}, {"max_states": 500}])
def test_a_constant_gets_one_point(size):
    process = jd.VAR(coefs=np.diag([0.8, 0.9]), cov=np.diag([0.02**2, 0]), mean=[0, 2])
    chain = jd.maxent(process, **size)
    x, law = np.asarray(chain.states), np.asarray(chain.stationary())
    assert chain.shape[1] == 1 and jd.maxent(process, grid=jd.fit_grid(process, **size)).shape == chain.shape
    close(x[:, 1], 2, 1e-12)
    close(law @ x[:, 0] ** 4 / (law @ x[:, 0] ** 2) ** 2, 3, 0.003)


JUMPS = {"weights": [0.95, 0.05], "means": [0, 0], "stds": [0.05, 0.5]}
EARNINGS = {"weights": [0.407, 0.593], "means": [-0.085, 0.085 * 0.407 / 0.593], "stds": [0.364, 0.069]}


@pytest.mark.parametrize(
    ("rho", "shock", "most"), [(0.97, JUMPS, 75), (0.959, EARNINGS, 65), (0.99, EARNINGS, 100)]
)
def test_fat_tailed_income_needs_few_states(rho, shock, most):
    chain = jd.maxent(jd.AR(coefs=[rho], shock=jd.GaussianMixture(**shock)))
    weights, means, stds = (np.array(x) for x in shock.values())
    # The stationary characteristic function is a product over past shocks.
    t = 1.5 / float(chain.cov()) ** 0.5 * rho ** np.arange(3000)[:, None]
    true = (np.exp(1j * t * means - (t * stds) ** 2 / 2) @ weights).prod()
    assert chain.n_states <= most
    close(np.asarray(chain.stationary()) @ np.exp(1j * t[0] * np.asarray(chain.states)), true, 1e-3)


def stated(process, *arguments, **options):
    with pytest.warns(jd.MomentWarning) as caught:
        chain = jd.maxent(process, *arguments, **options)
    return chain, str(caught[0].message)


@pytest.mark.parametrize(
    ("coefs", "variances", "dtype", "grid"),
    [
        (np.diag([0.999, 0.5]), [1, 1], np.float64, "even"),
        ([[0.95, 0], [0.1, 0.9]], [0.007**2, 0], np.float64, "auto"),
        ([[0.5, 0], [0.1, 0.998]], [1, 0], np.float32, "auto"),
    ],
)
@pytest.mark.slow
def test_a_warning_states_the_true_error(coefs, variances, dtype, grid):
    process = jd.VAR(coefs=np.array(coefs, dtype), cov=np.diag(variances).astype(dtype))
    chain, message = stated(process, 51, grid=grid)
    P, x = arrays(chain)
    found = stationary_by_numpy(P / P.sum(1, keepdims=True)) @ x**2
    true = np.abs(found / np.diag(true_cov(process)) - 1).max()
    close(float(re.search(r"error is (\S+)", message)[1]), true, rtol=0.06)


@pytest.mark.parametrize("grid", ["even", "product"])
def test_the_remedy_of_a_warning_works(grid):
    process = jd.VAR(coefs=[[0.97, 0.02], [0, 0.5]], cov=[[1, 0.6], [0.6, 1]])
    call = re.search(r"call (jd.maxent\(.*?\))", stated(process, 7, grid=grid)[1])[1]
    close(eval(call).cov(), true_cov(process), rtol=1e-4)


def test_a_default_chain_that_misses_says_how_far_off_its_covariance_is(monkeypatch):
    monkeypatch.setattr("jaxdisc.methods.maxent.api.DEFAULT_STATES", 400)
    process = jd.VAR(coefs=[[0.99, 0], [0.1, 0.95]], cov=np.eye(2))
    chain, message = stated(process)
    stds = np.diag(true_cov(process)) ** 0.5
    true = np.abs((np.asarray(chain.cov()) - true_cov(process)) / np.outer(stds, stds)).max()
    close(float(re.search(r"off by up to (\S+)%", message)[1]) / 100, true, rtol=0.06)


def test_a_named_grid_asks_for_n():
    with pytest.raises(TypeError, match="grid='even' needs n"):
        jd.maxent(jd.AR1(rho=0.5, sigma=1), grid="even")


def test_the_papers_scheme_for_volatility_names_the_other():
    process = jd.StochasticVolatility(rho=0.5, sigma=0.1, vol_rho=0.5, vol_sigma=0.7)
    assert "realized=True" in stated(process)[1]
    with quiet():
        assert jd.maxent(process).n_states < 300


def test_a_grid_that_misses_a_wild_regimes_tails_says_so():
    regimes = jd.Chain.from_matrix([[0.974, 0.026], [0.06, 0.94]], [1, 4.1])
    process = jd.RegimeVAR(var=jd.VAR(coefs=[[0.95]], cov=[[0.051**2]]), volatility=regimes)
    assert "tails are missing" in stated(process, 15)[1]
    chain = jd.maxent(process)
    x, law = np.asarray(chain.states)[:, 0], np.asarray(chain.stationary())
    close(law @ x**4 / (law @ x**2) ** 2, 5.53, 0.03)
