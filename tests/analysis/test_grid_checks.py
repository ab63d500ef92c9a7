"""What `calibrate` and `standard_errors` say of a grid that does not suit, or whose nodes move."""

import pickle
import warnings
from functools import partial

import jax
import numpy as np
import pytest
from helpers import close, differences
from scipy.optimize import minimize

import jaxdisc as jd
from jaxdisc.analysis.grid_checks import have_same_nodes, observe

START, NOISE, PERIODS = {"rho": 0.95, "sigma": 0.1}, 0.08, 300


def sample(seed):
    rng = np.random.default_rng(seed)
    states = [0.1 * rng.normal() / np.sqrt(1 - 0.95**2)]
    for shock in rng.normal(size=PERIODS - 1):
        states.append(0.95 * states[-1] + 0.1 * shock)
    return states + NOISE * rng.normal(size=PERIODS)


def kalman(data):
    """The estimates and their standard errors."""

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
    return point, np.sqrt(np.diag(np.linalg.inv(hessian)))


def likelihood(n, fixed):
    grid = jd.fit_grid(jd.AR1(**START), n, fixed=fixed)

    def loss(x, data):
        chain = jd.maxent(jd.AR1(rho=x[0], sigma=x[1]), grid=grid)
        return -jd.log_likelihood(chain, density, data)

    return loss


def density(y, x):
    return jax.scipy.stats.norm.logpdf(y, x, NOISE)


def test_fixed_nodes_have_kalmans_curvature_and_are_seen_to_stay_put():
    loss = likelihood(51, True)
    compiled = jax.jit(loss)
    for data in map(sample, range(4)):
        point, truth = kalman(data)
        value = partial(compiled, data=data)
        hessian = differences(partial(differences, value, step=1e-5), point, 1e-5)
        close(np.sqrt(np.diag(np.linalg.inv(hessian))), truth, rtol=0.05)
    for function, still in ((loss, True), (likelihood(51, False), False)):
        calls = [observe(partial(function, data=data), x) for x in ([0.95, 0.1], [0.951, 0.1])]
        assert have_same_nodes(*calls) == still


@pytest.mark.slow
def test_a_deep_ripple_warns_and_names_the_remedy():
    data = sample(6)

    def loss(p):
        return -jd.log_likelihood(jd.tauchen(jd.AR1(**p), 31, span=5.5), density, data)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        errors = jd.calibrate(loss, START).standard_errors()
    assert "jd.fit_grid(..., fixed=True)" in str(caught[-1].message)
    assert abs(errors["rho"] / kalman(data)[1][0] - 1) > 0.2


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

        def moments(p):
            # Only the plain call judges the grid, so the traced ones are spared its cost.
            if not isinstance(p["rho"], jax.core.Tracer):
                jd.maxent(jd.AR1(**p), grid=grid)
            return p

        return jd.calibrate(moments, start, targets={"rho": 0.97, "sigma": 0.13})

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
