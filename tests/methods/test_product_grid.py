"""A VAR with a grid for each variable."""

import jax
import numpy as np
import pytest
from helpers import arrays, close, quiet, true_cov

import jaxdisc as jd

MILD = jd.VAR(coefs=[[0.6, 0.1], [0.1, 0.5]], cov=[[1, 0.3], [0.3, 2]], mean=[1, -2])
PERSISTENT = jd.VAR(coefs=[[0.9, 0.05], [0, 0.9]], cov=[[1, 0.8], [0.8, 1]])


def is_product(chain):
    grids = [grid for grid, _ in chain.per_axis()]
    assert tuple(map(len, grids)) == chain.shape
    close(chain.states, np.stack(np.meshgrid(*grids, indexing="ij"), -1).reshape(chain.n_states, -1), 1e-12)


def test_rows_have_the_true_mean_and_covariance():
    chain = jd.maxent(MILD, (9, 11), grid="product")
    is_product(chain)
    (P, x), mean = arrays(chain), np.asarray(MILD.mean)
    gaps = x[None] - (mean + (x - mean) @ np.asarray(MILD.coefs).T)[:, None]
    close(np.einsum("ij,ijk->ik", P, gaps), 0, 1e-9)
    close(np.einsum("ij,ijk,ijl->ikl", P, gaps, gaps) - np.asarray(MILD.cov), 0, 1e-9)
    assert [matrix for _, matrix in chain.per_axis()] == [None, None]


@pytest.mark.parametrize(
    ("process", "n", "error"), [(MILD, 15, 3e-6), (PERSISTENT, 15, 8e-3), (PERSISTENT, None, 1e-3)]
)
def test_spans_and_sizes_suit_the_distribution(process, n, error):
    with quiet():
        chain = jd.maxent(process, n, grid="product")
    is_product(chain)
    x, cov = np.asarray(chain.states) - np.asarray(process.mean), true_cov(process)
    for direction in np.array([[1, 0], [0, 1], [1, 1], [1, -1]]):
        z = x @ direction / (direction @ cov @ direction) ** 0.5
        close(np.asarray(chain.stationary()) @ np.cos(2 * z), np.exp(-2), error)
    assert chain.n_states < 500


def test_three_variables_and_lags():
    three = jd.VAR(coefs=np.diag([0.5, 0.6, 0.4]) + 0.05, cov=0.7 * np.eye(3) + 0.3)
    chain = jd.maxent(three, grid="product")
    is_product(chain)
    close(chain.cov(), true_cov(three), 1e-5)
    lagged = jd.VAR(coefs=[np.asarray(MILD.coefs), 0.1 * np.eye(2)], cov=MILD.cov)
    companion = np.block([[*np.asarray(lagged.coefs)], [np.eye(2), np.zeros((2, 2))]])
    true = true_cov(jd.VAR(coefs=companion, cov=np.pad(MILD.cov, (0, 2))))
    close(jd.maxent(lagged, 7, grid="product").cov(), true, 1e-5)


def test_independent_variables_have_their_own_chains():
    chain = jd.maxent(jd.VAR(coefs=np.diag([0.95, 0.5]), cov=np.diag([1, 4])), 7, grid="product")
    for (grid, matrix), (rho, sigma) in zip(chain.per_axis(), [(0.95, 1), (0.5, 2)], strict=True):
        alone = jd.maxent(jd.AR1(rho=rho, sigma=sigma), 7)
        close(grid, alone.states, 1e-12)
        close(matrix, alone.P, 1e-10)


def test_own_points_keep_their_shape_and_survive_a_file(tmp_path):
    points = [1 + np.linspace(-4, 4, 9), -2 + np.linspace(-5.6, 5.6, 9)]
    chain = jd.maxent(MILD, grid=points)
    chain.save(tmp_path / "chain.npz")
    for each in (chain, jd.load(tmp_path / "chain.npz")):
        is_product(each)
        close([grid for grid, _ in each.per_axis()], points, 1e-12)
        close(each.cov(), true_cov(MILD), 1e-9)


def test_a_pinned_product_grid_has_the_true_derivative():
    grid, change = jd.fit_grid(MILD, 7, grid="product"), np.array([[0.3, 1], [1, -0.5]])

    def cov(t):
        return jd.maxent(jd.VAR(coefs=MILD.coefs, cov=MILD.cov + t * change), grid=grid).cov()

    # The covariance is linear in the shocks'.
    slope = true_cov(jd.VAR(coefs=MILD.coefs, cov=MILD.cov + change)) - true_cov(MILD)
    close(jax.jit(jax.jacfwd(cov))(0.0), slope, 1e-4)


def test_what_a_product_grid_cannot_take_is_refused():
    with pytest.raises(ValueError, match="full rank"):
        jd.maxent(jd.VAR(coefs=np.diag([0.5, 0.8]), cov=np.ones((2, 2))), 9, grid="product")
    grid = jd.fit_grid(jd.VAR(coefs=MILD.coefs, cov=np.eye(2)), 7, grid="product")
    with pytest.raises(ValueError, match="pinned for a diagonal cov"):
        jd.maxent(MILD, grid=grid)
