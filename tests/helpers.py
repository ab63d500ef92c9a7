"""Published numbers, and independent NumPy computations to test against."""

import json
import warnings
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
from scipy.linalg import solve_discrete_lyapunov

import jaxdisc as jd

ROOT = Path(__file__).parent.parent
PUBLISHED = json.loads((ROOT / "tests/data/published.json").read_text())
VARS = json.loads((ROOT / "tests/data/vars.json").read_text())
MIXTURE = {
    "weights": [0.0304, 0.8489, 0.1207],
    "means": [-0.2282, -0.0027, 0.0766],
    "stds": [0.0513, 0.0316, 0.0454],
}
# The compiler options that undo the quick compilation of conftest.py.
OPTIMIZED = {"xla_backend_optimization_level": 3}
if jax.__version_info__ < (0, 10):
    OPTIMIZED["xla_cpu_use_fusion_emitters"] = True
ONES = np.array([1.0, 1.01, 0.98])
VOLATILITY = PUBLISHED["farmer_toda_table_b3"]["process"]


def named_var(name):
    return jd.VAR(**{key: VARS[name][key] for key in ("coefs", "cov", "intercept")})


def cpu_mesh(name="states", count=4):
    return jax.sharding.Mesh(np.array(jax.devices("cpu")[:count]), name)


@contextmanager
def single_precision():
    """A block in which float64 is off, as it is by default."""
    jax.config.update("jax_enable_x64", False)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", True)


@contextmanager
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jd.MomentWarning)
        yield


def close(actual, expected, atol=0.0, rtol=0.0):
    np.testing.assert_allclose(
        np.asarray(actual), np.asarray(expected), atol=atol, rtol=rtol, equal_nan=False
    )


def arrays(chain):
    """P, and the states with one column per variable."""
    return np.asarray(chain.P, float), np.asarray(chain.states, float).reshape(chain.n_states, -1)


def stationary_by_numpy(P):
    return np.linalg.solve(np.eye(len(P)) - P.T + 1, np.ones(len(P)))


def true_cov(process):
    return solve_discrete_lyapunov(np.asarray(process.coefs, float), np.asarray(process.cov, float))


def cov_error(chain, process, lag=0):
    truth = true_cov(process)
    scale = np.sqrt(np.outer(np.diag(truth), np.diag(truth)))
    truth = np.linalg.matrix_power(np.asarray(process.coefs), lag) @ truth
    return np.abs((np.asarray(chain.autocov(lag)) - truth) / scale).max()


def shock_moments(chain, mean, std, count=2):
    """Each row's moments of the first variable's innovation, in shock units: (count, J)."""
    P, x = arrays(chain)
    z = (x[None, :, 0] - np.reshape(mean, (-1, 1))) / np.reshape(std, (-1, 1))
    return np.stack([(P * z**k).sum(1) for k in range(1, count + 1)])


def var_shock_errors(chain, process):
    """Each row's largest error in the whitened innovation's mean and covariance."""
    (P, x), mean = arrays(chain), np.asarray(process.mean, float)
    whiten = np.linalg.inv(np.linalg.cholesky(np.asarray(process.cov, float)))
    z = ((x - mean)[None] - ((x - mean) @ np.asarray(process.coefs, float).T)[:, None]) @ whiten.T
    second = np.einsum("ij,ijk,ijl->ikl", P, z, z, optimize=True) - np.eye(len(mean))
    return np.maximum(np.abs(np.einsum("ij,ijk->ik", P, z)).max(1), np.abs(second).max((1, 2)))


def table_b1_biases(chain, process):
    """Relative biases of var z, var g, cov zg, and of one less each root."""
    cov, truth = np.asarray(chain.cov()), true_cov(process)
    implied = np.asarray(chain.autocov(1)) @ np.linalg.inv(cov)
    roots, true_roots = (
        np.sort(np.linalg.eigvals(x).real)[::-1] for x in (implied, np.asarray(process.coefs))
    )
    return np.r_[(cov / truth)[[0, 1, 0], [0, 1, 1]], (1 - roots) / (1 - true_roots)] - 1


def with_roots(seed, real=(), pairs=()):
    """A dense matrix with these real roots, and pairs given as (modulus, angle)."""
    from scipy.linalg import block_diag

    blocks = [r * np.array([[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]]) for r, a in pairs]
    form = block_diag(*blocks, *real)
    basis = np.eye(len(form)) + 0.2 * np.random.default_rng(seed).normal(size=form.shape)
    return basis @ form @ np.linalg.inv(basis)


def differences(function, point, step=1e-5):
    return np.array(
        [(function(point + h) - function(point - h)) / (2 * step) for h in step * np.eye(len(point))]
    )


def check_gradient(function, has_aux=False):
    """Compare reverse mode with central differences at `ONES`, and return what `value_and_grad` gives."""
    both = jax.jit(jax.value_and_grad(function, has_aux=has_aux))
    result, gradient = both(ONES)
    size = np.abs(gradient).max()
    assert size > 1e-5
    close(gradient, differences(lambda t: jax.tree.leaves(both(t))[0], ONES), 1e-6 * size)
    return result, gradient
