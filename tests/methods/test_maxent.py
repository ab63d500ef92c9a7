import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    PUBLISHED,
    arrays,
    close,
    cov_error,
    named_var,
    quiet,
    shock_moments,
    table_b1_biases,
    var_shock_errors,
    with_roots,
)

import jaxdisc as jd

AUTHORS = {"fallback": "drop", "prior_floor": 1e-8}


@pytest.mark.parametrize(("n", "grid"), [(3, "auto"), (9, "auto"), (9, "even"), (1001, "auto")])
def test_ar1_moments_at_any_persistence_scale_and_location(n, grid):
    for rho, sigma in itertools.product([-0.99, 0, 0.5, 0.99, 0.99999], [1e-9, 1e6]):
        chain = jd.maxent(jd.AR1(rho=rho, sigma=sigma, mean=1e4 * sigma), n, grid=grid)
        x = np.asarray(chain.states)
        close(shock_moments(chain, 1e4 * sigma + rho * (x - 1e4 * sigma), sigma).T, [[0, 1]] * n, 1e-9)
        assert (np.asarray(chain.matched) == 2).all()


def test_corollary_3_3_any_span_in_its_range_has_a_solution():
    rng = np.random.default_rng(33)
    for rho, span in zip(
        1 - 10 ** rng.uniform(-4, 0, 200), rng.uniform(1, np.sqrt(9 - 5 / 4), 200), strict=True
    ):
        chain = jd.maxent(jd.AR1(rho=rho, sigma=1), 9, grid="even", span=span)
        close(shock_moments(chain, rho * np.asarray(chain.states), 1).T, [[0, 1]] * 9, 1e-11)


@pytest.mark.parametrize("seed", range(8))
def test_theorem_3_1_all_k_step_moments_are_exact(seed):
    rng = np.random.default_rng(seed)
    coefs, root = with_roots(seed, rng.uniform(-0.6, 0.8, 2)), np.eye(2) + 0.3 * rng.normal(size=(2, 2))
    process = jd.VAR(coefs=coefs, cov=root @ root.T, mean=rng.normal(size=2))
    chain = jd.maxent(process, 9)
    assert var_shock_errors(chain, process).max() < 1e-11
    P, x = arrays(chain)
    x, ahead, variance = x - np.asarray(process.mean), np.eye(81), np.zeros((2, 2))
    for k in range(1, 6):
        ahead, variance = ahead @ P, coefs @ variance @ coefs.T + root @ root.T
        mean = x @ np.linalg.matrix_power(coefs, k).T
        close(ahead @ x, mean, 1e-10)
        close(
            np.einsum("ij,jk,jl->ikl", ahead, x, x) - mean[:, :, None] * mean[:, None], [variance] * 81, 1e-10
        )
    assert max(cov_error(chain, process, lag) for lag in (0, 1, 7)) < 1e-11
    close(chain.mean(), process.mean, 1e-11)
    close(chain.autocov(-1), np.asarray(chain.autocov(1)).T)


@pytest.mark.parametrize(
    ("n", "grid"), [(5, "even"), (5, "quantile"), (5, "gauss-hermite"), (9, "gauss-hermite")]
)
def test_table_b1(n, grid):
    table, process = PUBLISHED["farmer_toda_table_b1"], named_var("gospodinov_lkhagvasuren")
    with quiet():
        chain = jd.maxent(process, n, grid=grid, **AUTHORS)
    close(
        np.log10(np.abs(table_b1_biases(chain, process)[:3])),
        table[str(n)][f"maxent {grid}"],
        table["tolerance"],
    )


@pytest.mark.filterwarnings("ignore:Failed to match")
@pytest.mark.parametrize("name", ["consumption_dividends", "gospodinov_lkhagvasuren"])
def test_agrees_with_the_authors_port(name):
    port, process = pytest.importorskip("discretization"), named_var(name)
    P, states = port.discrete_var(*map(np.asarray, (process.intercept, process.coefs, process.cov)), 5)
    with quiet():
        ours, x = arrays(jd.maxent(process, 5, grid="even", **AUTHORS))
    order = np.abs(states.T[:, None] - x[None]).sum(2).argmin(1)
    close(x[order], states.T, 1e-7)
    close(ours[np.ix_(order, order)], P, 1e-5)


def test_a_different_n_and_span_per_axis():
    process = named_var("consumption_dividends")
    chain = jd.maxent(process, (5, 7), grid="even", span=[2.0, 2.5])
    assert chain.shape == (5, 7) and chain.states.shape == (35, 2)
    whitened = (arrays(chain)[1] - np.asarray(process.mean)) @ np.linalg.inv(
        np.linalg.cholesky(process.cov)
    ).T
    close(
        np.linalg.norm(whitened[-7] - whitened[0]) / np.linalg.norm(whitened[6] - whitened[0]), 2 / 2.5, 1e-12
    )
    assert var_shock_errors(chain, process).max() < 1e-11


def test_own_points_are_in_the_users_units():
    points = [-1, 1.5, 3, 4, 5, 6.5, 8, 9, 12]
    chain = jd.maxent(jd.AR1(rho=0.5, sigma=2, mean=5), grid=points)
    close(chain.states, points, 1e-14)
    close(shock_moments(chain, 2.5 + 0.5 * np.array(points), 2).T, [[0, 1]] * 9, 1e-11)


@pytest.mark.parametrize("correlation", [0, 0.6])
def test_own_points_for_a_var(correlation):
    process = jd.VAR(
        coefs=[[0.5, 0.1], [0, 0.3]], cov=[[1, 2 * correlation], [2 * correlation, 4]], mean=[1, 0]
    )
    axes = [np.linspace(-3, 5, 7), np.linspace(-7, 7, 6)]
    chain = jd.maxent(process, (7, 6), grid=axes)
    close(chain.states, list(itertools.product(*axes)), 1e-13)
    assert var_shock_errors(chain, process).max() < 1e-11


@pytest.mark.parametrize("grid", ["gauss-legendre", "clenshaw-curtis"])
def test_quadrature_grids_integrate_unmatched_moments(grid):
    chain = jd.maxent(jd.AR1(rho=0.3, sigma=1), 41, grid=grid, span=8)
    close(shock_moments(chain, 0.3 * np.asarray(chain.states), 1, 4)[:, 20], [0, 1, 0, 3], 1e-6)


def test_a_shortfall_gives_one_warning_at_the_callers_line():
    with pytest.warns(jd.MomentWarning, match=r"rows cannot match.*variance by.*distribution_tol") as caught:
        chain = jd.maxent(jd.AR1(rho=0.99, sigma=1), 9, grid="even", span=5)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert 1 in np.asarray(chain.matched)
    assert (np.asarray(chain.stationary()) > 0).all()


def test_new_values_do_not_recompile():
    calls = [
        lambda x: jd.maxent(jd.AR1(rho=x, sigma=1 + x), 9),
        lambda x: jd.maxent(jd.VAR(coefs=[[x, x / 4], [0, 0.5]], cov=[[1, x / 2], [x / 2, 1]]), 9),
    ]
    compiled = []
    for call in calls:
        call(0.3)
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
    for call, x in itertools.product(calls, [0, np.float64(0.6), -0.2]):
        call(x)
    assert not [event for event in compiled if "backend_compile" in event]


def test_invalid_traced_values_give_nan_and_spare_the_rest():
    chains = jax.vmap(lambda rho, sigma: jd.maxent(jd.AR1(rho=rho, sigma=sigma), 9))(
        jnp.array([0.9, 1.0, 1.5, 0.5, jnp.nan]), jnp.array([1.0, 1, 1, -1, 1])
    )
    assert np.isnan(chains.P[1:]).all() and not np.asarray(chains.matched[1:]).any()
    close(chains.P[0], jd.maxent(jd.AR1(rho=0.9, sigma=1), 9).P, 1e-14)
    close(chains.cov()[0], 1 / 0.19, 1e-11)


def test_the_authors_floor_for_one_variable_is_in_the_users_units():
    P, states = pytest.importorskip("discretization").discrete_ar(0, 0.99, 0.01, 9)
    chain = jd.maxent(jd.AR1(rho=0.99, sigma=0.01), 9, grid="even", fallback="drop", prior_floor=1e-8 * 0.01)
    close(chain.states, np.ravel(states), 1e-12)
    close(chain.P, P, 1e-6)


def test_a_warning_about_higher_moments_opens_with_them():
    with pytest.warns(jd.MomentWarning, match=r"^\d+ of 5 rows cannot match 4 conditional moments"):
        jd.maxent(jd.AR1(rho=0.99, sigma=0.1), 5, moments=4, grid="even")
