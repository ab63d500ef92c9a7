"""VARs with fewer shocks than variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from scipy.linalg import solve_discrete_lyapunov

import jaxdisc as jd

pytestmark = pytest.mark.filterwarnings("ignore::jaxdisc.MomentWarning")
COEFS, COV = np.array([[0.95, 0], [0.1, 0.9]]), np.diag([0.007**2, 0])


def cov_error(chain, coefs, cov):
    true = solve_discrete_lyapunov(coefs, cov)
    return np.abs((chain.cov() - true) / np.sqrt(np.outer(np.diag(true), np.diag(true)))).max()


@pytest.mark.parametrize("faint", [0, 1e-14])
def test_one_percent_within_600_states_and_an_honest_warning(faint):
    process = jd.VAR(coefs=COEFS, cov=COV + np.diag([0, faint]))
    with pytest.warns(jd.MomentWarning, match="no shock of its own"):
        chain = jd.maxent(process, (9, 65))
    close(jd.accuracy(chain, process).cov_error, error := cov_error(chain, COEFS, COV), 1e-9)
    assert error < 0.01
    chain = jd.maxent(process, tol=1e-2)
    assert cov_error(chain, COEFS, COV) < 0.01
    assert chain.n_states <= 600
    close(chain.expect(chain.states), chain.states @ COEFS.T, 1e-15)


@pytest.mark.slow
def test_two_shocks_that_drive_three_variables_with_the_products_of_a_large_chain():
    coefs = np.array([[0.8, 0.1, 0], [-0.1, 0.6, 0.1], [0.2, 0, 0.7]])
    loadings = np.array([[1, 0], [0.5, 1], [300, -200]])
    coefs *= np.outer([1, 1, 1e3], [1, 1, 1e-3])
    chain = jd.maxent(jd.VAR(coefs=coefs, cov=loadings @ loadings.T), (9, 9, 33))
    values = np.random.default_rng(0).normal(size=(chain.n_states, 2))
    close(chain.expect(values), chain.P @ values, 1e-13)
    close(chain.push(values[:, 0]), values[:, 0] @ chain.P, 1e-13)
    assert cov_error(chain, coefs, loadings @ loadings.T) < 0.01


def test_a_lag_stays_exact_beside_a_variable_with_no_shock():
    coefs, cov = np.array([[0.5, 0, 0.2], [0.3, 0.6, 0], [1, 0, 0]]), np.diag([1.0, 0, 0])
    chain = jd.maxent(jd.VAR(coefs=coefs, cov=cov), (7, 45))
    assert chain.shape == (7, 45, 7)
    close(chain.expect(chain.states[:, 2] ** 2), chain.states[:, 0] ** 2, 1e-13)
    assert cov_error(chain, coefs, cov) < 0.01


def test_under_jit_a_pinned_grid_knows_the_missing_shocks():
    def process(t):
        return jd.VAR(coefs=COEFS, cov=jnp.outer(*[jnp.stack([1.0, t[0]])] * 2) + t[1] * jnp.eye(2))

    grid, t = jd.fit_grid(process(jnp.array([0.5, 0])), (5, 31)), jnp.array([0.6, 0])
    mean_square = jax.jit(lambda t: (jd.maxent(process(t), grid=grid).states[:, 1] ** 2).mean())
    close(mean_square(t), (jd.maxent(process(t), grid=grid).states[:, 1] ** 2).mean(), 1e-10)
    assert np.isnan(mean_square(jnp.array([0.6, 0.1])))


def test_the_lucas_tree_of_a_variable_and_its_double_is_that_of_an_ar1():
    twice = jd.VAR(coefs=0.5 * np.eye(2), cov=1e-4 * np.array([[1, 2], [2, 4]]))
    tree = jd.models.LucasTree(beta=0.9, gamma=3)
    close(twice.population().cov, twice.cov / 0.75, 1e-15)
    close(tree.closed_form(twice, [0.01, 0.02]), tree.closed_form(jd.AR1(rho=0.5, sigma=0.01), 0.01), 1e-10)
