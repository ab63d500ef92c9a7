"""Pinned grids, far from where they were pinned."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import VOLATILITY, close, named_var, quiet, true_cov

import jaxdisc as jd


def tree(coefs, cov):
    """Burnside's price-dividend ratio at zero, where growth is the first variable, beta is 0.95 and gamma is 2."""
    exposure, log_term, total = np.zeros(2), 0, 0
    for _ in range(2000):
        exposure = exposure - [1, 0]
        log_term += np.log(0.95) + exposure @ cov @ exposure / 2
        exposure, total = exposure @ coefs, total + np.exp(log_term)
    return total


def priced(coefs, cov, grid):
    with quiet():
        x, P = jd.maxent(jd.VAR(coefs=coefs, cov=cov), grid=grid).to_numpy()
    discounted = P * 0.95 * np.exp(-x[:, 0])
    return np.linalg.solve(np.eye(len(x)) - discounted, discounted.sum(1))[len(x) // 2]


MILD = jd.VAR(coefs=np.diag([0.5, 0.3]), cov=1e-4 * np.eye(2))


def test_a_grid_pinned_far_away_prices_a_tree():
    grid, random = jd.fit_grid(MILD, 15), np.random.default_rng(0)
    for _ in range(20):
        coefs = np.diag(random.uniform(0, 1, 2)) + 0.15 * random.normal(size=(2, 2))
        coefs *= random.uniform(0.7, 0.95) / np.abs(np.linalg.eigvals(coefs)).max()
        correlation = random.uniform(-0.5, 0.5)
        cov = 5e-5 * np.array([[1, correlation], [correlation, 1]])
        close(priced(coefs, cov, grid), tree(coefs, cov), rtol=1e-4)


def test_it_has_the_true_slope_there():
    grid, coefs, step = jd.fit_grid(MILD, 9), np.array([[0.8, 0.2], [0, 0.8]]), np.array([[0, 1e-4], [0, 0]])
    cov = 1e-4 * np.eye(2)
    slope = (priced(coefs + step, cov, grid) - priced(coefs - step, cov, grid)) / 2e-4
    close(slope, (tree(coefs + step, cov) - tree(coefs - step, cov)) / 2e-4, rtol=5e-4)


@pytest.mark.parametrize("n", [7, None])
def test_an_ar1_stays_exact_at_any_persistence(n):
    grid = jd.fit_grid(jd.AR1(rho=0.7, sigma=0.1), n)
    for rho in (0, 0.9, 0.93, 0.97, 0.999):
        close(jd.maxent(jd.AR1(rho=rho, unconditional_std=1), grid=grid).cov(), 1, 1e-10)


@pytest.mark.slow
def test_a_large_grid_gives_a_chain_wherever_the_roots_go():
    process, random = named_var("us_unemployment_inflation_rate"), np.random.default_rng(0)
    grid = jd.fit_grid(process, 23)

    @jax.jit
    def forecasts(coefs):
        chain = jd.maxent(jd.VAR(coefs=coefs, cov=process.cov), grid=grid)
        return chain.states, chain.expect(chain.states)

    draws = [np.asarray(process.coefs) + 0.06 * random.normal(size=(3, 3)) for _ in range(30)]
    draws = [x for x in draws if np.abs(np.linalg.eigvals(x)).max() < 0.97]
    cyclic, defective = 0.7 * np.roll(np.eye(3), 1, 0), 0.5 * np.eye(3) + 0.2 * np.eye(3, k=1)
    assert 3 <= sum(np.iscomplex(np.linalg.eigvals(x)).any() for x in draws) < len(draws)
    for coefs in (*draws, cyclic, defective, 0.5 * np.eye(3)):
        x, ahead = map(np.asarray, forecasts(coefs))
        inside = (x * np.linalg.solve(true_cov(jd.VAR(coefs=coefs, cov=process.cov)), x.T).T).sum(1) < 4
        assert np.isfinite(ahead).all()
        close(ahead[inside], x[inside] @ coefs.T, 1e-8)


FIRST = {"coefs": [[0.6, 0.1], [0.1, 0.5]], "cov": [[1, 0.3], [0.3, 2]], "mean": [1, 2]}
SECOND = {"coefs": [[0.5, 0.2], [0, 0.5]], "cov": [[1, -0.3], [-0.3, 2]], "mean": [1, 2.2]}


@pytest.mark.parametrize(
    ("family", "before", "change", "options", "tol"),
    [
        (jd.AR1, {"rho": 0.95, "sigma": 0.1, "mean": 3}, {"rho": 0.93, "mean": 3.1}, {"n": 51}, 1e-10),
        (jd.VAR, FIRST, SECOND, {"n": 15}, 1e-10),
        (jd.VAR, FIRST, SECOND, {"n": 15, "grid": "product"}, 1e-10),
        (jd.StochasticVolatility, VOLATILITY, {"rho": 0.94, "vol_sigma": 0.065}, {"n": (21, 9)}, 1e-5),
    ],
)
def test_fixed_nodes_stay_still_while_the_rows_follow(family, before, change, options, tol):
    first, second = family(**before), family(**before | change)
    grid, automatic = jd.fit_grid(first, fixed=True, **options), jd.maxent(first, **options)
    close(jd.maxent(first, grid=grid).P, automatic.P, 1e-12)
    with quiet():
        moved = jd.maxent(second, grid=grid)
    close(moved.states, automatic.states, 1e-13)
    true = second.population()
    close(np.ravel(moved.mean()), true.mean, 1e-9)
    close(np.diag(np.atleast_2d(moved.cov())), np.diag(true.cov), rtol=tol)


def test_a_fixed_var_has_the_true_derivative():
    grid, cov = jd.fit_grid(jd.VAR(**FIRST), 9, fixed=True), np.array(FIRST["cov"])

    def moments(scale):
        chain = jd.maxent(jd.VAR(coefs=FIRST["coefs"], cov=scale * cov, mean=[scale, 2]), grid=grid)
        return chain.states, chain.mean(), chain.cov()

    states, mean, slope = jax.jit(jax.jacfwd(moments))(1.0)
    close(states, 0, 1e-12)
    close(mean, [1, 0], 1e-8)
    close(slope, true_cov(jd.VAR(**FIRST)), 1e-8)


def test_what_cannot_be_held_still_is_refused():
    with pytest.raises(ValueError, match="cloud's points"):
        jd.fit_grid(MILD, grid="cloud", fixed=True)
    with pytest.raises(ValueError, match="axes turn"):
        jd.fit_grid(jd.SwitchingVAR(regimes=[[0.9, 0.1], [0.3, 0.7]], coefs=0.5, cov=[1, 4]), 9, fixed=True)
    with pytest.raises(ValueError, match="every shock"):
        jd.fit_grid(jd.AR1(rho=0.5, sigma=0), 9, fixed=True)


# --- Zeros at the pin ---


def correlated(t):
    return jd.VAR(coefs=[[0.6, 0.1], [0.1, 0.5]], cov=jnp.array([[t[0], t[1]], [t[1], 1]]))


@pytest.mark.slow
def test_a_product_grid_pinned_with_no_correlation_has_the_slope_in_it():
    grid = jd.fit_grid(correlated([1.0, 0.0]), 9, grid="product")
    slopes = jax.jit(jax.grad(lambda t: jd.maxent(correlated(t), grid=grid).cov()[0, 1]))(np.array([1.0, 0]))
    close(slopes[1], 1.488, 5e-4)


@pytest.mark.slow
def test_a_zero_that_the_shape_of_a_chain_depends_on_has_no_plausible_slope():
    grid = jd.fit_grid(correlated([1.0, 0.0]), 51, grid="product")
    slopes = jax.jit(jax.jacfwd(lambda t: jd.maxent(correlated(t), grid=grid).states[0, 0]))(
        np.array([1.0, 0])
    )
    assert 0.1 < abs(slopes[0]) < 10 and abs(slopes[1]) > 1e100

    def singular(t):
        return jd.VAR(coefs=[[0.6, 0], [0.3, 0.5]], cov=jnp.diag(t))

    grid = jd.fit_grid(singular(np.array([1.0, 0])), (5, 21))
    slopes = jax.jit(jax.grad(lambda t: jd.maxent(singular(t), grid=grid).cov()[0, 0]))(np.array([1.0, 0]))
    close(slopes[0], 1 / 0.64, 1e-9)
    assert abs(slopes[1]) > 1e100
