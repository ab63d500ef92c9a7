"""The method of moments, against generalized least squares, the delta method and simulation."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from scipy import linalg, stats

import jaxdisc as jd

RNG = np.random.default_rng(0)
DESIGN, ROOT = RNG.normal(size=(5, 3)), RNG.normal(size=(5, 5)) + 2 * np.eye(5)
COV = ROOT @ ROOT.T / 100


def linear(p):
    values = DESIGN @ jnp.append(p["slopes"][:2], p["sigma"])
    return {"z": values[0], "a": values[1:].reshape(2, 2)}


def test_a_linear_model_is_generalized_least_squares_in_the_order_of_the_targets():
    data = DESIGN @ [1, -2, 3] + ROOT @ np.arange(5) / 30
    found = jd.calibrate(
        linear,
        {"slopes": [0.0, 0.0, 7.0], "sigma": 1.0},
        targets={"z": data[0], "a": data[1:].reshape(2, 2)},
        target_cov=COV,
        fixed={"slopes": [False, False, True]},
    )
    found, weights = pickle.loads(pickle.dumps(found)), np.linalg.inv(COV)
    cov = np.linalg.inv(DESIGN.T @ weights @ DESIGN)
    response = cov @ DESIGN.T @ weights
    errors, sensitivity, misses = (
        found.standard_errors(),
        found.sensitivity(),
        DESIGN @ response @ data - data,
    )
    close([*found.params["slopes"][:2], found.params["sigma"]], response @ data, 1e-7)
    close(found.j_statistic, misses @ weights @ misses, rtol=1e-9)
    close([*errors["slopes"], errors["sigma"]], np.insert(np.sqrt(np.diag(cov)), 2, 0), 1e-10)
    close(sensitivity["slopes"], [*response[:2], np.zeros(5)], 1e-10)
    close(sensitivity["sigma"], response[2], 1e-10)


def two_states(process):
    stay, std = (1 + process.rho) / 2, process.sigma / jnp.sqrt(1 - process.rho**2)
    return jd.Chain.from_matrix(
        [[stay, 1 - stay], [1 - stay, stay]], [process.mean - std, process.mean + std]
    )


@pytest.mark.slow
def test_a_chains_moments_follow_the_delta_method():
    targets, start = {"std": 0.5, "autocorr": 0.8}, jd.AR1(rho=0.5, sigma=1, mean=0.3)
    cov = np.array([[4e-4, 1e-4], [1e-4, 1e-4]])
    # Here rho = autocorr, and sigma = std * sqrt(1 - autocorr ** 2).
    response = np.array([[0, 1], [0.6, -0.5 * 0.8 / 0.6]])
    found = jd.calibrate(two_states, start, targets=targets, target_cov=cov, fixed="mean")
    errors, sensitivity = found.standard_errors(), found.sensitivity()
    close([sensitivity.rho, sensitivity.sigma, sensitivity.mean], [*response, [0, 0]], 1e-7)
    close([errors.rho, errors.sigma], np.sqrt(np.diag(response @ cov @ response.T)), rtol=1e-6)
    assert found.j_statistic < 1e-10 and "AR1" in repr(sensitivity)


def test_shares_have_multinomial_errors_without_a_forward_derivative():
    @jax.custom_vjp
    def same(x):
        return x

    same.defvjp(lambda x: (x, None), lambda _, slope: (slope,))
    shares = np.array([0.5, 0.3, 0.2])
    cov = (np.diag(shares) - np.outer(shares, shares)) / 100
    found = jd.calibrate(
        lambda p: {"two": same(p["weights"][:2])},
        {"weights": np.ones(3) / 3},
        targets={"two": shares[:2]},
        target_cov=cov[:2, :2],
    )
    close(found.standard_errors()["weights"], np.sqrt(np.diag(cov)), 1e-8)


@pytest.mark.slow
def test_intervals_and_the_j_test_have_their_coverage():
    """With a block diagonal covariance, one call estimates many independent samples."""

    def autocovs(p):
        rho, sigma = p["rho"][:, None], p["sigma"][:, None]
        return {"lags": sigma**2 / (1 - rho**2) * rho ** jnp.arange(3.0)[None]}

    count, households, rng = 100, 2000, np.random.default_rng(1)
    truth = 0.3**2 / (1 - 0.7**2) * 0.7 ** abs(np.arange(3)[:, None] - np.arange(3))
    panels = rng.multivariate_normal(np.zeros(3), truth, (count, households))
    products = panels * panels[..., :1]
    blocks = np.array([np.cov(x.T) / households for x in products])
    found = jd.calibrate(
        autocovs,
        {"rho": np.full(count, 0.5), "sigma": np.full(count, 0.5)},
        targets={"lags": products.mean(1)},
        target_cov=linalg.block_diag(*blocks),
    )
    errors = found.standard_errors()
    for name, value in (("rho", 0.7), ("sigma", 0.3)):
        covered = (abs(found.params[name] - value) < 1.96 * errors[name]).sum()
        assert stats.binomtest(int(covered), count, 0.95).pvalue > 0.01
    assert 0.005 < stats.chi2.cdf(found.j_statistic, count) < 0.995


@pytest.mark.parametrize(
    ("cov", "message"),
    [
        (np.eye(3), r"target_cov has shape \(3, 3\): pass \(2, 2\).* order b, a"),
        ([1, 1], "jnp.diag"),
        ([[1, 0], [0.5, 1]], "target_cov is not symmetric"),
        ([[1, 2], [2, 1]], "target_cov is not positive definite"),
        ([[1, 1], [1, 1]], "target_cov is not positive definite"),
        ([[1, 0], [0, 0]], r"target_cov is not positive definite.*\[1, 1\]"),
        ([[1, np.nan], [np.nan, 1]], "target_cov.* not finite"),
    ],
)
def test_a_bad_covariance_is_named(cov, message):
    with pytest.raises(ValueError, match=message):
        jd.calibrate(dict, {"a": 0.0, "b": 0.0}, targets={"b": 1, "a": 2}, target_cov=cov)


@pytest.mark.slow
def test_what_is_missing_not_identified_or_held_back_is_named():
    with pytest.raises(ValueError, match="target_cov was given without targets"):
        jd.calibrate(lambda x: x**2, 1.0, target_cov=[[1]])
    plain = jd.calibrate(dict, {"a": 0.0}, targets={"a": 1})
    assert plain.j_statistic is None
    for method in (plain.standard_errors, plain.sensitivity):
        with pytest.raises(ValueError, match="target_cov"):
            method()
    found = jd.calibrate(
        lambda p: {"sum": p["a"] + 1e3 * p["b"][1], "other": p["b"][0] + 1e-16 * p["c"]},
        {"a": 0.0, "b": [0.0, 0.0], "c": 0.0},
        targets={"sum": 1, "other": 2},
        target_cov=np.eye(2),
    )
    with pytest.raises(ValueError, match=r"do not identify a, b\[1\], c:"):
        found.sensitivity()
    bound = jd.calibrate(dict, {"rho": 0.5}, targets={"rho": 1.2}, target_cov=0.01)
    with pytest.raises((ValueError, jd.ConvergenceWarning), match="rho.*(bound|constraint)"):
        bound.standard_errors()
