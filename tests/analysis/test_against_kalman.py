"""The filter's warning, the smoother and standard errors, against Kalman's recursions."""

import pickle
import re
import warnings

import jax
import numpy as np
import pytest
from helpers import close, differences
from scipy import stats

import jaxdisc as jd


def simulated(rng, rho, noise, length=200):
    x = [rng.normal() / np.sqrt(1 - rho**2)]
    for shock in rng.normal(size=length - 1):
        x.append(rho * x[-1] + shock)
    return np.array(x) + noise * rng.normal(size=length)


def kalman(data, rho, sigma, noise):
    """The log-likelihood and the smoothed means."""
    mean, variance, total, filtered = 0, sigma**2 / (1 - rho**2), 0, []
    for y in data:
        total -= (np.log(2 * np.pi * (variance + noise**2)) + (y - mean) ** 2 / (variance + noise**2)) / 2
        gain = variance / (variance + noise**2)
        filtered.append((mean + gain * (y - mean), variance * (1 - gain)))
        mean, variance = rho * filtered[-1][0], rho**2 * filtered[-1][1] + sigma**2
    means = [filtered[-1][0]]
    for mean, variance in filtered[-2::-1]:
        means.append(mean + rho * variance / (rho**2 * variance + sigma**2) * (means[-1] - rho * mean))
    return total, means[::-1]


def likelihood(chain, noise, data):
    """The log-likelihood, and the warning if there was one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = jd.log_likelihood(chain, lambda y, x: jax.scipy.stats.norm.logpdf(y, x, noise), data)
    return float(value), " ".join(str(x.message) for x in caught)


def test_it_warns_when_it_is_off_and_rarely_when_it_is_right():
    rng, outcomes = np.random.default_rng(1), []
    for rho, n, noise in zip(
        rng.uniform(0, 0.99, 40), rng.choice([9, 25], 40), 10 ** rng.uniform(-0.7, 0.7, 40), strict=True
    ):
        data = simulated(rng, rho, noise)
        value, warning = likelihood(jd.maxent(jd.AR1(rho=float(rho), sigma=1), int(n)), noise, data)
        outcomes.append((abs(value - kalman(data, rho, 1, noise)[0]), bool(warning)))
    errors, warned = np.array(outcomes).T
    assert (errors > 1).sum() >= 8 <= (errors < 0.01).sum()
    assert warned[errors > 1].all() and warned[errors < 0.01].mean() < 0.2


def test_the_warnings_call_mends_it_and_a_given_matrix_is_the_truth():
    process, data = jd.AR1(rho=0.97, sigma=1), simulated(np.random.default_rng(0), 0.97, 0.5)
    chain = jd.maxent(process, 9)
    mended = eval(
        re.search(r"jd\.maxent\(.*?\)", likelihood(chain, 0.5, data)[1])[0], {"jd": jd, "process": process}
    )
    value, warning = likelihood(mended, 0.5, data)
    close(value, kalman(data, 0.97, 1, 0.5)[0], 0.01)
    assert not warning and not likelihood(jd.Chain.from_matrix(chain.P, chain.states), 0.5, data)[1]


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_smoothed_means_and_standard_errors():
    data, grid = simulated(np.random.default_rng(2), 0.8, 1.0), jd.fit_grid(jd.AR1(rho=0.8, sigma=1), 31)

    def model(p):
        chain = jd.maxent(jd.AR1(rho=p["rho"], sigma=p["sigma"], mean=p["mean"]), grid=grid)
        return chain, lambda y, x: jax.scipy.stats.norm.logpdf(y, x, 1.0), data

    found = jd.calibrate(
        lambda p: -jd.log_likelihood(*model(p)), {"rho": 0.5, "sigma": 1.0, "mean": 0.0}, fixed=["mean"]
    )
    point, errors = np.array([found.params["rho"], found.params["sigma"]]), found.standard_errors()
    hessian = differences(lambda x: differences(lambda y: -kalman(data, *y, 1)[0], x, 1e-4), point, 1e-4)
    close(
        [errors["rho"], errors["sigma"], errors["mean"]],
        [*np.sqrt(np.diag(np.linalg.inv(hessian))), 0],
        rtol=1e-3,
    )
    close(jd.smooth_states(*model(found.params)).means, kalman(data, *point, 1)[1], 1e-4)
    with pytest.raises(ValueError, match="read from a file"):
        pickle.loads(pickle.dumps(found)).standard_errors()


def test_standard_errors_of_shares_and_of_what_is_not_identified():
    counts = np.array([50.0, 30, 20])
    found = jd.calibrate(lambda p: -counts @ jax.numpy.log(p["weights"]), {"weights": np.ones(3) / 3})
    close(found.standard_errors()["weights"], stats.binom.std(100, counts / 100) / 100, 1e-7)
    with pytest.raises(ValueError, match="not be identified"):
        jd.calibrate(lambda p: (p["a"] + p["b"] - 1) ** 2, {"a": 0.0, "b": 0.0}).standard_errors()
