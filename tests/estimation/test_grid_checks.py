"""What `calibrate` and `standard_errors` say of a grid that does not suit, or whose nodes move."""

import pickle
import warnings

import jax
import numpy as np
import pytest
from helpers import close, differences
from scipy.optimize import minimize

import jaxdisc as jd

START, NOISE, PERIODS = {"rho": 0.95, "sigma": 0.1}, 0.08, 300


def sample(seed):
    rng = np.random.default_rng(seed)
    states = [0.1 * rng.normal() / np.sqrt(1 - 0.95**2)]
    for shock in rng.normal(size=PERIODS - 1):
        states.append(0.95 * states[-1] + 0.1 * shock)
    return states + NOISE * rng.normal(size=PERIODS)


def exact_errors(data):
    def loss(x):
        rho, sigma = x
        mean, variance, total = 0, sigma**2 / (1 - rho**2), 0
        for y in data:
            total += (np.log(variance + NOISE**2) + (y - mean) ** 2 / (variance + NOISE**2)) / 2
            gain = variance / (variance + NOISE**2)
            mean, variance = rho * (mean + gain * (y - mean)), rho**2 * variance * (1 - gain) + sigma**2
        return total

    point = minimize(loss, [0.95, 0.1], bounds=[(0, 0.999), (0.01, 1)]).x
    hessian = differences(lambda x: differences(loss, x, 1e-5), point, 1e-5)
    return np.sqrt(np.diag(np.linalg.inv(hessian)))


def likelihood(data, n, fixed):
    grid = jd.fit_grid(jd.AR1(**START), n, fixed=fixed)

    def loss(params):
        chain = jd.maxent(jd.AR1(**params), grid=grid)
        return -jd.log_likelihood(chain, lambda y, x: jax.scipy.stats.norm.logpdf(y, x, NOISE), data)

    return loss


@pytest.mark.filterwarnings("error")
def test_a_sample_that_ripples_warns_on_moving_nodes_and_is_right_on_fixed_ones():
    data = sample(10)
    truth = exact_errors(data)
    with pytest.warns(jd.ConvergenceWarning, match=r"fit_grid\(\.\.\., fixed=True\)"):
        moving = jd.calibrate(likelihood(data, 51, False), START).standard_errors()
    assert abs(moving["rho"] / truth[0] - 1) > 0.2
    errors = jd.calibrate(likelihood(data, 51, True), START).standard_errors()
    close([errors["rho"], errors["sigma"]], truth, rtol=0.05)


def test_a_ripple_that_no_filter_reports_is_found_by_differences():
    def loss(x, height):
        return jax.numpy.exp(x) - x - height * jax.numpy.cos(20 * x)

    close(jd.calibrate(lambda x: 10 * loss(x, 0), 0.01).standard_errors(), 10**-0.5, 1e-7)
    with pytest.warns(jd.ConvergenceWarning, match="fixed=True"):
        jd.calibrate(lambda x: 10 * loss(x, 2e-3), 0.01).standard_errors()


def test_a_coarse_filter_is_unsuited_with_one_warning_even_under_jit():
    data = sample(0)[:50]

    @jax.jit
    def loss(noise):
        chain = jd.rouwenhorst(jd.AR1(**START), 5)
        return -jd.log_likelihood(chain, lambda y, x: jax.scipy.stats.norm.logpdf(y, x, noise), data)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = jd.calibrate(loss, 0.1, constraints={"params": "positive"}, starts=[0.2])
    assert [x.category for x in caught] == [jd.ConvergenceWarning] and caught[0].filename == __file__
    assert [run.status for run in (found, *found.runs)] == ["unsuited"] * 3 and not found.converged
    assert "too coarse" in pickle.loads(pickle.dumps(found)).message


def test_a_grid_pinned_far_away_is_unsuited_and_pinning_it_again_mends_that():
    def fit(start):
        grid = jd.fit_grid(jd.AR1(**start))
        targets = {"autocorr": 0.97, "std": 0.13 / np.sqrt(1 - 0.97**2)}
        return jd.calibrate(lambda p: jd.maxent(jd.AR1(**p), grid=grid), start, targets=targets)

    with pytest.warns(jd.ConvergenceWarning, match="Pin the grid again"):
        found = fit({"rho": 0.7, "sigma": 0.15})
    assert found.status == "unsuited"
    found = fit(found.params)
    assert found.converged
    close([found.params["rho"], found.params["sigma"]], [0.97, 0.13], 1e-5)


def test_a_function_that_works_only_under_tracing_still_converges():
    def loss(x):
        if not isinstance(x, jax.core.Tracer):
            raise RuntimeError
        return (x - 3) ** 2 / 2

    found = jd.calibrate(loss, 0.0)
    assert found.converged
    close(found.standard_errors(), 1, 1e-12)
