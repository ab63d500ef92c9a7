"""Fitted chains, against closed forms. Few sizes are used, since each one compiles."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cloud_scores import large_var, scores
from helpers import (
    arrays,
    close,
    cov_error,
    cpu_mesh,
    differences,
    named_var,
    quiet,
    single_precision,
    true_cov,
)
from investor import TRUTH, answers, investors_var
from scipy import stats

import jaxdisc as jd
from jaxdisc.cli import command

COEFS = np.array([[0.9, 0.1], [-0.1, 0.6]])
COV = np.array([[1, 0.3], [0.3, 0.5]])
STATES = 40


def small(coefs=COEFS, cov=COV, mean=(1, -2)):
    return jd.VAR(coefs=coefs, cov=cov, mean=np.array(mean, cov.dtype), names=["a", "b"])


def fitted(process, states=STATES, **options):
    with quiet():
        return jd.maxent(process, grid="fitted", max_states=states, **options)


@cache
def pinned():
    return jd.fit_grid(small(), grid="fitted", max_states=STATES)


@cache
def first():
    return jd.maxent(small(), grid="fitted", max_states=STATES)


def within(found, **limits):
    assert not {key: found[key] for key, most in limits.items() if not found[key] <= most}, found


# --- VARs ---


@pytest.mark.device
def test_a_small_var_has_exact_moments_and_close_prices():
    chain, process = first(), small()
    P, _ = arrays(chain)
    assert (chain.method, chain.shape, chain.names, chain.moments) == ("fitted", (STATES,), ("a", "b"), 0)
    assert P.min() >= 0 and not np.any(chain.matched)
    close(P.sum(1), 1, 1e-14)
    close(chain.mean(), [1, -2], 1e-12)
    assert cov_error(chain, process) < 1e-12 and cov_error(chain, process, 1) < 1e-9
    within(scores(process, chain), variance=0.003, bond=0.012, tree=1e-3, call=0.02, tail=0.3)
    assert 0 < jd.accuracy(chain, process).conditional_variance.weighted < 1.5e-3


def test_the_same_call_gives_the_same_chain_in_any_units():
    units = np.array([1e-6, 1e6])
    other = fitted(small(COEFS * np.outer(units, 1 / units), COV * np.outer(units, units), (5e-6, 0)))
    close(other.P, first().P, 1e-9)
    close(np.asarray(other.states) / units - [5, 0], np.asarray(first().states) - [1, -2], 1e-9)


def test_a_fitted_chain_is_saved_whole(tmp_path):
    first().save(tmp_path / "chain.npz")
    found = jd.load(tmp_path / "chain.npz")
    close(found.P, first().P)
    close(found.states, first().states)
    assert (found.method, found.names) == ("fitted", ("a", "b"))


@pytest.mark.slow
def test_a_real_var_on_a_hundred_states():
    process = named_var("us_growth_unemployment_rate")
    within(scores(process, fitted(process, 100), -1), cov=1e-12, bond=0.6, tree=0.008, call=0.15, tail=0.45)


@pytest.mark.slow
def test_both_of_the_investors_answers():
    close(answers(fitted(investors_var(), 300)), TRUTH, rtol=0.03)


@pytest.mark.slow
def test_lags_become_forecasts():
    process = large_var("us2x2")
    chain = fitted(process, 100)
    assert chain.states.shape == (100, 4) and chain.names[2].endswith("[+1]")
    assert jd.accuracy(chain, process).announced == 0.05
    within(scores(process, chain, 1), cov=1e-10, bond=0.3, tree=0.0026, call=0.03)


@pytest.mark.slow
def test_a_singular_var_and_a_variable_that_the_others_determine():
    coefs = np.array([[0.9, 0, 0], [0.3, 0.7, 0], [1.2, 0.7, 0]])
    process = jd.VAR(coefs=coefs, cov=np.outer([1, 0, 1], [1, 0, 1]))
    chain = fitted(process)
    _, x = arrays(chain)
    close(x[:, 2], x[:, 0] + x[:, 1], 1e-9)
    assert cov_error(chain, process) < 1e-10 and cov_error(chain, process, 8) < 0.017


@pytest.mark.slow
@pytest.mark.device
def test_float32():
    with single_precision():
        chain = fitted(small(COEFS.astype("f4"), COV.astype("f4")))
        assert chain.dtype == np.float32 and cov_error(chain, small()) < 1e-5
        within(scores(small(), chain), bond=0.012, tree=1e-3, call=0.02)


@pytest.mark.slow
@pytest.mark.cpu
def test_a_mesh_gives_the_same_chain():
    chain = fitted(small(), mesh=cpu_mesh(count=3))
    close(chain.P, first().P, 1e-12)
    close(chain.stationary(), first().stationary(), 1e-12)


# --- Other processes ---


@pytest.mark.slow
def test_an_arma_has_its_autocorrelations():
    chain = fitted(jd.ARMA(coefs=[0.9], ma=[-0.4], shock=jd.Normal(std=0.1)))
    variance, first_lag = 0.01 * (1 - 0.72 + 0.16) / 0.19, (1 - 0.36) * 0.5 / (1 - 0.72 + 0.16)
    close(chain.cov()[0, 0], variance, rtol=1e-10)
    found = [chain.autocov(lag)[0, 0] / variance for lag in (1, 2, 10)]
    close(found, first_lag * 0.9 ** np.array([0, 1, 9]), 3e-3)


@pytest.mark.slow
def test_a_skewed_ar_has_its_skewness():
    shock = jd.GaussianMixture(weights=[0.1, 0.9], means=[-0.27, 0.03], stds=[0.2, 0.05])
    process = jd.AR(coefs=[0.8], shock=shock)
    chain = fitted(process, 30)
    assert chain.states.shape == (30,)
    close(jd.accuracy(chain, process).chain.skewness, shock.skewness * 0.36**1.5 / (1 - 0.8**3), rtol=2e-3)


@pytest.mark.slow
def test_stochastic_volatility_has_fat_tails():
    process = jd.StochasticVolatility(rho=0.9, sigma=0.1, vol_rho=0.9, vol_sigma=0.2)
    report = jd.accuracy(fitted(process), process)
    assert report.cov_error < 1e-10
    close(report.chain.kurtosis[0], report.true.kurtosis[0], rtol=0.09)


def garch(h, e, params):
    return params[0] + (params[1] + params[2] * e[0] ** 2) * h


GARCH = np.array([0.05, 0.87, 0.08])


def variances(params=GARCH):
    return jd.SimulatedProcess(step=garch, start=1, shocks=1, params=params)


@pytest.mark.slow
def test_garch_has_positive_variances_and_its_kurtosis():
    chain = jd.maxent(variances(), max_states=30)
    assert chain.method == "fitted" and chain.states.min() >= 0.05 / 0.13
    close(chain.mean(), 1, 1e-5)
    close(chain.autocov(10) / chain.cov(), 0.95**10, 1e-3)
    close(
        3 * chain.stationary() @ chain.states**2, 3 * (1 - 0.95**2) / (1 - 0.95**2 - 2 * 0.08**2), rtol=1e-4
    )
    assert jd.accuracy(chain, variances()).cov_error < 1e-9


@pytest.mark.slow
def test_a_simulated_lognormal_process_has_its_tail_and_a_price():
    process = jd.SimulatedProcess(step=lambda y, e: y**0.9 * jnp.exp(0.1 * e[0]), start=1, shocks=1)
    chain = jd.maxent(process, max_states=30)
    law, y, std = np.asarray(chain.stationary()), np.asarray(chain.states), 0.1 / 0.19**0.5
    close(law @ (y > np.exp(2 * std)), stats.norm.sf(2), rtol=0.2)
    decay = 0.9 ** np.arange(600)
    true = (0.95 ** np.arange(600) * y[:, None] ** decay * np.exp(std**2 * (1 - decay**2) / 2)).sum(1)
    assert law @ abs(np.asarray(chain.present_value(chain.states, 0.95)) / true - 1) < 5e-5


# --- Pins ---


def scaled(t):
    return small(t[0] * COEFS, t[1] * COV)


def mean_log_price(chain):
    discount = jnp.exp(-chain.states[:, 0] / 100)
    price = jax.lax.fori_loop(
        0, 40, lambda _, price: chain.expect(discount * price), jnp.ones(chain.n_states)
    )
    return chain.stationary() @ jnp.log(price)


def true_mean_log_price(t):
    process = scaled(t)
    exposure, level = np.zeros(2), 0
    for _ in range(40):
        level += (exposure + [0.01, 0]) @ np.asarray(process.cov) @ (exposure + [0.01, 0]) / 2
        exposure = np.asarray(process.coefs).T @ (exposure + [0.01, 0])
    return level - 0.4


@pytest.mark.device
def test_a_pin_gives_the_fitted_chain_and_a_bonds_derivatives():
    close(jd.maxent(small(), grid=pinned()).P, first().P, 1e-6)
    grid, ones = pinned(), np.ones(2)
    slopes = jax.jit(jax.grad(lambda t: mean_log_price(jd.maxent(scaled(t), grid=grid))))(ones)
    close(slopes, differences(true_mean_log_price, ones), rtol=6e-3)


@pytest.mark.slow
def test_a_pin_under_vmap_has_exact_covariances_and_nan_only_for_an_invalid_process():
    grid, batch = pinned(), np.array([[0.97, 1.2], [1.02, 0.8], [0.1, 100], [-1, 1], [1.3, 1]])
    covs = jax.jit(jax.vmap(lambda t: jd.maxent(scaled(t), grid=grid).cov()))(batch)
    close(covs[:4], [true_cov(scaled(t)) for t in batch[:4]], rtol=1e-8)
    assert np.isnan(covs[4]).all()


def test_a_plain_call_far_from_the_pin_warns():
    jd.maxent(scaled([0.99, 1.1]), grid=pinned())
    with pytest.warns(jd.MomentWarning, match="far from where the fitted chain was pinned"):
        jd.maxent(small(np.array([[0.2, 0], [0, 0.99]])), grid=pinned())


@pytest.mark.slow
def test_calibrate_says_when_the_pin_no_longer_suits():
    grid = pinned()

    def persistence(params):
        chain = jd.maxent(small(params["scale"] * COEFS), grid=grid)
        return {"persistence": chain.autocov(1)[0, 0] / chain.cov()[0, 0]}

    with pytest.warns(jd.ConvergenceWarning, match="far from where the fitted chain was pinned"):
        found = jd.calibrate(persistence, {"scale": 1.0}, targets={"persistence": -0.6})
    assert found.status == "unsuited"


@pytest.mark.slow
def test_a_pinned_simulator_has_derivatives():
    grid = jd.fit_grid(variances(), max_states=30)

    def moments(params):
        chain = jd.maxent(variances(params), grid=grid)
        return jnp.stack([chain.mean(), chain.autocov(1) / chain.cov()])

    close(jax.jit(jax.jacfwd(moments))(GARCH), [[20, 20, 20], [0, 1, 1]], 0.03)


def test_a_pin_that_could_not_be_trusted_is_refused():
    with pytest.raises(ValueError, match="cannot be pinned, since 100 states are too few.*cloud"):
        jd.fit_grid(large_var("us3x2"), grid="fitted", max_states=100)
    with pytest.raises(ValueError, match="cannot be pinned, since it would span only 1 of"):
        jd.fit_grid(jd.VAR(coefs=0.5 * np.eye(2), cov=np.ones((2, 2))), grid="fitted")
    with pytest.raises(ValueError, match="fitted to another kind of process"):
        jd.maxent(jd.AR1(rho=0.5, sigma=1), grid=pinned())


# --- Arguments ---


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_states": 7}, "max_states=7.*8"),
        ({"max_states": 3000}, "past the limit of 2,500"),
        ({"tol": 1e-3}, "no meaning on a fitted chain"),
        ({"moments": 4}, "no meaning on a fitted chain"),
    ],
)
def test_bad_sizes_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        jd.maxent(small(), grid="fitted", **options)


def test_other_processes_are_told_which_kinds_can_be_fitted():
    with pytest.raises(
        ValueError, match="takes a VAR, AR1, AR, ARMA, StochasticVolatility or SimulatedProcess"
    ):
        jd.maxent(jd.CIR(kappa=0.5, theta=0.04, sigma=0.1, dt=0.25), grid="fitted")
    with pytest.raises(TypeError, match="cannot depend on traced values"):
        jax.jit(lambda t: jd.maxent(scaled(t), grid="fitted"))(np.ones(2))


@pytest.mark.slow
def test_the_command_saves_a_fitted_chain(tmp_path):
    data = tmp_path / "data.csv"
    path = np.asarray(first().simulate(jax.random.key(0), 300))
    np.savetxt(data, path, delimiter=",", header="a,b", comments="")
    out = tmp_path / "chain.npz"
    assert not command.main([str(data), "--grid", "fitted", "--max-states", str(STATES), "--out", str(out)])
    assert jd.load(out).method == "fitted"
    assert cov_error(jd.load(out), jd.VAR.fit(path)) < 1e-9
