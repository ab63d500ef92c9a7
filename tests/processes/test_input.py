import jax
import numpy as np
import pytest
from helpers import close

import jaxdisc as jd

AR1 = jd.AR1(rho=0.9, sigma=1)
EYE, HALF = [[1, 0], [0, 1]], [[0.5, 0], [0, 0.5]]
CHAIN = jd.Chain.from_matrix([[0.5, 0.5], [0.5, 0.5]])
KEY = jax.random.key(0)
BAD = [
    (lambda: jd.AR1(mu=1, rho=0.5, sigma=1), r"jd.AR1\(rho=, sigma=.*For mu, pass mean="),
    (lambda: jd.tauchen(7, 0.9, 0.1), r"jd.tauchen\(jd.AR1\(rho=0.9, sigma=0.1\), 7\)"),
    (lambda: [*CHAIN], "states, P = chain.to_numpy"),
    (lambda: CHAIN.simulate(KEY, 10**11), "needs 1.82 TiB, past the limit"),
    (lambda: jd.maxent(AR1, 101, moments=50), "moments=50 is past the limit of 20"),
    (lambda: jd.AR1(rho=0.5, sigma=10**400), "sigma=1000.* is too large"),
    (lambda: jd.AR1(rho=1, sigma=1), "rho=1 .*not stationary"),
    (lambda: jd.AR1(rho=0.5, sigma=-1), "sigma=-1 must be positive"),
    (lambda: jd.AR1(rho=np.nan, sigma=1), "rho=nan"),
    (lambda: jd.AR1(rho="0.5", sigma=1), "rho='0.5' is not made of real numbers"),
    (lambda: jd.AR1(rho=[0.5, 0.6], sigma=1), "rho has shape.*vmap"),
    (lambda: jd.AR1(rho=0.5), "exactly one of sigma="),
    (lambda: jd.AR1(rho=0.5, sigma=1, mean=1, intercept=1), "both given"),
    (lambda: jd.VAR(coefs=[[1, 0], [0, 0.5]], cov=EYE), "coefs=.*root of modulus 1,"),
    (lambda: jd.VAR(coefs=[[0.6, -0.8], [0.8, 0.6]], cov=EYE), "not stationary"),
    (lambda: jd.VAR(coefs=[[np.nan, 0], [0, 0.5]], cov=EYE), "coefs=.*not finite"),
    (lambda: jd.VAR(coefs=HALF, cov=[[1, 0.5], [0, 1]]), "cov=.*not symmetric"),
    (lambda: jd.VAR(coefs=HALF, cov=[[1, 2], [2, 1]]), "cov=.*not positive definite"),
    (lambda: jd.VAR(coefs=HALF, cov=[[1, 0.1], [0.1, 0]]), "cov=.*not positive definite or"),
    (lambda: jd.SwitchingVAR(regimes=EYE, coefs=0.5, cov=1), "regimes=.*no unique stationary law"),
    (
        lambda: jd.SwitchingVAR(regimes=[[1]], coefs=[[[0.5]], [[0.2]]], cov=1),
        "one for each regime. Lags take",
    ),
    (lambda: jd.SwitchingVAR(regimes=[[1]], coefs=0.5, cov=-1), "cov=.*positive semidefinite"),
    (lambda: jd.LifeCycleVAR(ages=3, coefs=EYE, cov=[EYE] * 3), r"cov has shape \(3, 2, 2\).*each move"),
    (
        lambda: jd.LifeCycleVAR(ages=3, coefs=EYE, cov=EYE, initial=0.1),
        "initial has shape.*covariance at age 0",
    ),
    (lambda: jd.VAR(coefs=HALF, cov=np.eye(3)), r"cov has shape \(3, 3\)"),
    (lambda: jd.VAR(coefs=[[0.5, 0], [0]], cov=EYE), "coefs=.*same length"),
    (lambda: jd.VAR(coefs=HALF, cov=EYE, intercept=[1, np.inf]), "intercept=inf"),
    (lambda: jd.VAR(coefs=HALF, cov=EYE, mean=[1, 2, 3]), "mean has shape"),
    (lambda: jd.VAR(coefs=HALF, cov=EYE, names=["a"]), "names="),
    (lambda: jax.jit(lambda: jd.VAR(coefs=EYE, cov=EYE))(), "not stationary"),
    (lambda: jd.VAR.fit([[1, 2], [np.nan, 1], [3, 4]]), "NaN.*first in row 1"),
    (lambda: jd.VAR.fit(np.ones((3, 2))), "too few"),
    (lambda: jd.VAR.fit(np.c_[np.sin(np.arange(50) ** 2), np.ones(50)]), "constant"),
    (lambda: jd.maxent(AR1, 2), "n=2 is too small.*at least 3"),
    (lambda: jd.maxent(AR1, 4.5), "n=4.5 is not whole"),
    (lambda: jd.maxent(AR1, span=3), "n=None"),
    (lambda: jd.maxent(AR1, (5, 5)), "2 entries for 1 axes"),
    (lambda: jd.maxent(AR1, 9, grid="gauss_hermite"), "Did you mean 'gauss-hermite'"),
    (lambda: jd.maxent(AR1, 9, grid="quantile", span=3), "span=3 has no meaning"),
    (lambda: jd.maxent(AR1, 9, span=0), "span=0"),
    (lambda: jd.maxent(AR1, 9, fallback="ignore"), "fallback='ignore' is unknown"),
    (lambda: jd.maxent(AR1, 9, prior_floor=-1), "prior_floor=-1"),
    (lambda: jd.maxent(AR1, 3, grid=[0, 2, 1]), "must rise"),
    (lambda: jd.maxent(AR1, 9, grid=[0, 1, 2]), "n=9, but grid"),
    (lambda: jd.maxent(0.9, 9), "not a process"),
    (lambda: jd.maxent(AR1, 9, mesh=4), "mesh=4"),
    (lambda: jd.maxent(AR1, 10**6), r"1,000,000 states and needs at least 7.28 TiB"),
    (lambda: jd.maxent(jd.VAR(coefs=HALF, cov=EYE), 10**5), r"10,000,000,000 states.*chain_bytes"),
    (lambda: jd.tauchen(AR1, 9, span="wide"), "span='wide' is unknown"),
    (lambda: jd.tauchen_hussey(AR1, 9, base="x"), "base='x' is unknown"),
    (
        lambda: jd.rouwenhorst(jd.VAR(coefs=[[0.5, 0.1], [0, 0.5]], cov=EYE), 5),
        "does not apply.*gospodinov_lkhagvasuren",
    ),
    (lambda: jd.tauchen(jd.CIR(kappa=1, theta=1, sigma=1, dt=1), 5), "one that does: maxent"),
    (lambda: jd.rouwenhorst_asymmetric(5, p=1, q=0.5), "p=1"),
    (lambda: jd.GaussianMixture(weights=[0.5, 0.6], means=[0, 1], stds=[1, 1]), "weights=.*sum to one"),
    (
        lambda: jd.maxent(jd.AR(coefs=[0.5], shock=jd.StudentT(df=4, std=1)), 9, moments=4),
        "moment 4.*does not exist",
    ),
    (lambda: jd.AR(coefs=[0.6, 0.4], shock=jd.Normal(std=1)), "not stationary"),
    (lambda: jd.AR(coefs=[0.6], shock=0.1), "not a shock"),
    (lambda: jd.maxent(jd.Resilience(), 9, grid="quantile"), "leave the support"),
    (lambda: jd.LifeCycleAR1(ages=5, rho=[1] * 5, sigma=1), "rho has shape.*or 4"),
    (lambda: jd.LifeCycleAR1(ages=3, rho=1, sigma=[1, -1]), "sigma=.*positive"),
    (lambda: jd.Chain.from_matrix([[0.5, 0.4], [0.5, 0.6]]), "row sum.*transpose"),
    (lambda: jd.Chain.from_matrix([[1.5, -0.5], [0.5, 0.5]]), "negative"),
    (lambda: CHAIN.expect([1, 2, 3]), "v has shape"),
    (lambda: CHAIN.simulate(0, 5), "key=0"),
    (lambda: CHAIN.simulate(KEY, 5, start=2), "start=2 is not a state index"),
]


@pytest.mark.parametrize(("call", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_dense_matrix_past_the_limit_points_to_expect(monkeypatch):
    monkeypatch.setattr(jd.limits, "dense_bytes", 100)
    with pytest.raises(ValueError, match="16 states.*chain.expect"):
        _ = jd.Chain.product(*[CHAIN] * 4).P


def test_mean_intercept_and_unconditional_std():
    process = jd.AR1(rho=0.6, unconditional_std=5, intercept=2)
    close([process.sigma, process.mean, process.intercept], [4, 5, 2], 1e-14)
    close(jd.VAR(coefs=HALF, cov=EYE, intercept=[1, 2]).mean, [2, 4], 1e-15)


@pytest.mark.parametrize("lags", [1, 2])
def test_fit_agrees_with_statsmodels(lags):
    api = pytest.importorskip("statsmodels.api")
    data = api.datasets.macrodata.load_pandas().data[["unemp", "infl", "tbilrate"]]
    result = api.tsa.VAR(data).fit(lags)
    for process in (jd.VAR.fit(data, lags), jd.VAR.from_statsmodels(result)):
        close(process.coefs.reshape(lags, 3, 3), result.coefs, 1e-11)
        close(process.cov, result.sigma_u, 1e-11)
        close(process.intercept, result.intercept, 1e-10)
        assert process.names[:3] == ("unemp", "infl", "tbilrate")
    with pytest.raises(ValueError, match="time trend"):
        jd.VAR.from_statsmodels(api.tsa.VAR(data).fit(lags, trend="ct"))
