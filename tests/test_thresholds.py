"""Just below and just above each size at which the code changes its method, in both precisions."""

import jax
import numpy as np
import pytest
from helpers import close, cov_error, shock_moments

import jaxdisc as jd

pytestmark = pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 5e-4)])


@pytest.mark.device
def test_padded_batches_and_blocks_of_rows(dtype, tolerance):
    for n in (32, 33, 128, 129):
        chain = jd.maxent(jd.AR1(rho=dtype(0.9), sigma=1), n)
        close(
            shock_moments(chain, float(dtype(0.9)) * np.asarray(chain.states, float), 1).T,
            [[0, 1]] * n,
            tolerance,
        )


@pytest.mark.slow
def test_tables_elimination_and_rotations(dtype, tolerance):
    coefs = dtype([[0.8, 0.1], [0.05, 0.6]])
    process = jd.VAR(coefs=coefs, cov=dtype([[1, 0.3], [0.3, 1]]))
    for n in ((32, 64), (50, 50), (41, 61), (100, 100), (73, 137)):
        chain = jd.maxent(process, n)
        close(chain.expect(chain.states), np.asarray(chain.states, float) @ coefs.T.astype(float), tolerance)
        assert cov_error(chain, process) < tolerance, n


@pytest.mark.slow
@pytest.mark.device
def test_paths_reports_and_prices_from_the_matrix_or_the_factors(dtype, tolerance):
    process, tree = (
        jd.VAR(coefs=dtype(np.diag([0.5, 0.2])), cov=dtype(1e-3 * np.eye(2))),
        jd.models.LucasTree(beta=dtype(0.9), gamma=2),
    )
    for n in ((16, 32), (19, 27), (24, 25), (23, 27)):
        chain = jd.tauchen_hussey(process, n)
        P, x = np.asarray(chain.P, float), np.asarray(chain.states, float)
        if chain.n_states < 600:
            visits = chain.simulate_indices(jax.random.key(0), 2, paths=100_000, start=300)[:, 1]
            close(
                np.bincount(visits, minlength=len(P)) / 100_000, P[300], 5 * np.sqrt(P[300].max() / 100_000)
            )
            assert jd.accuracy(chain, process).cov_error < max(tolerance, 1e-6)
        else:
            discounted = P * float(dtype(0.9)) * np.exp(-x[:, 0])
            close(
                tree.price_dividend(chain),
                np.linalg.solve(np.eye(len(P)) - discounted, discounted.sum(1)),
                rtol=tolerance,
            )
