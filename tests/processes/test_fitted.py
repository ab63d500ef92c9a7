"""A process read from statsmodels has that model's own forecasts, and a model that is no process is refused."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import close
from scipy.signal import lfilter
from scipy.stats import multivariate_normal, norm

import jaxdisc as jd

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
NOISE = np.random.default_rng(0).normal(size=(400, 3))
DATA = 2 + lfilter([1], [1, -0.6], NOISE, axis=0)
X = DATA[:, 0]
AutoReg, ARIMA, SARIMAX, VARMAX = sm.tsa.AutoReg, sm.tsa.ARIMA, sm.tsa.SARIMAX, sm.tsa.VARMAX


def test_the_constant_of_arima_is_the_mean_and_that_of_sarimax_is_the_intercept():
    arima = jd.ARMA.from_statsmodels(ARIMA(X, order=(1, 0, 1)).filter([2, 0.5, 0.5, 9]))
    chain = jd.maxent(arima, 5)
    close([chain.mean()[0], chain.cov()[0, 0]], [2, 21], 1e-8)
    sarimax = jd.ARMA.from_statsmodels(SARIMAX(X, order=(1, 0, 1), trend="c").filter([2, 0.5, 0.5, 9]))
    close(sarimax.mean, 4, 1e-14)


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (ARIMA(pd.Series(X, name="gdp"), order=(2, 0, 1)), [2, 0.5, 0.2, 0.3, 1.5]),
        (ARIMA(X, order=([1, 3], 0, [2]), trend="n"), [0.5, 0.2, 0.3, 1.5]),
        (ARIMA(X, order=(0, 0, 2)), [2, 0.5, 0.2, 1.5]),
        (ARIMA(X, order=(1, 0, 1), seasonal_order=(1, 0, 1, 4)), [2, 0.5, 0.3, 0.4, -0.2, 1.5]),
        (SARIMAX(X, order=(1, 0, 0), seasonal_order=([2], 0, 0, 3), trend="c"), [1, 0.5, 0.3, 1.5]),
        (SARIMAX(X, order=(1, 0, 1), trend="c", hamilton_representation=True), [1, 0.5, 0.3, 1.5]),
        (SARIMAX(X, order=(1, 0, 1), trend="c", concentrate_scale=True), [1, 0.5, 0.3]),
        (SARIMAX(X, exog=np.ones(len(X)), order=(1, 0, 0)), [3, 0.5, 1.5]),
    ],
)
def test_an_arma_has_the_likelihood_of_its_model(model, params):
    result = model.filter(params)
    model.update(0.5 * np.array(params))  # A model that is used again must not change an earlier result.
    process = jd.ARMA.from_statsmodels(result)
    impulse = np.eye(1, 800)[0] * float(process.shock.std)
    responses = lfilter(np.r_[1, process.ma], np.r_[1, -np.asarray(process.coefs)], impulse)
    autocov = np.correlate(responses, responses, "full")[799:]
    dates = np.arange(len(X))
    law = multivariate_normal(np.full(len(X), process.mean), autocov[abs(dates[:, None] - dates)])
    close(law.logpdf(X), result.llf, 1e-6)


@pytest.mark.parametrize(("lags", "trend"), [(1, "c"), (3, "n"), ([1, 4], "c"), (0, "c")])
def test_an_autoregression_has_the_forecast_and_likelihood_of_its_model(lags, trend):
    result = AutoReg(pd.Series(X, name="gdp"), lags, trend=trend).fit()
    process = jd.AR.from_statsmodels(result)
    coefs = np.asarray(process.coefs)
    close(process.intercept + coefs @ X[::-1][: len(coefs)], result.forecast(1).iloc[0], 1e-12)
    close(norm.logpdf(result.resid, scale=process.shock.std).sum(), result.llf, 1e-9)


def test_an_ar1_is_fitted_as_by_ordinary_least_squares():
    ols, process = sm.OLS(X[1:], sm.add_constant(X[:-1])).fit(), jd.AR1.fit(X)
    close([process.intercept, process.rho, process.sigma**2], [*ols.params, ols.scale], 1e-12)
    read = jd.AR1.from_statsmodels(AutoReg(X, 1).fit())
    close([read.rho, read.mean], [process.rho, process.mean], 1e-12)


@pytest.mark.parametrize(
    ("lags", "trend", "errors"), [(1, "c", "unstructured"), (2, "c", "diagonal"), (2, "n", "unstructured")]
)
def test_a_var_has_the_forecasts_of_its_varmax(lags, trend, errors):
    model = VARMAX(
        pd.DataFrame(DATA[:, :2], columns=["y", "r"]), order=(lags, 0), trend=trend, error_cov_type=errors
    )
    result = model.filter(model.start_params)
    process, forecast = jd.VAR.from_statsmodels(result), result.get_forecast(2)
    pulls = [a @ DATA[-lag, :2] for lag, a in enumerate(np.reshape(process.coefs, (-1, 2, 2)), 1)]
    close(process.intercept + sum(pulls), forecast.predicted_mean.iloc[0], 1e-10)
    close(process.cov, forecast.var_pred_mean[0], 1e-10)
    assert process.names[:2] == ("y", "r")


@pytest.mark.parametrize(("factors", "lags", "error_order"), [(1, 1, 0), (2, 2, 1), (1, 0, 0)])
def test_the_factors_move_as_their_model_predicts(factors, lags, error_order):
    model = sm.tsa.DynamicFactor(DATA - 2, k_factors=factors, factor_order=lags, error_order=error_order)
    result = model.filter(model.start_params)
    process, size = jd.VAR.from_statsmodels(result), factors * max(lags, 1)
    coefs = np.hstack(np.reshape(process.coefs, (-1, factors, factors)))
    close(coefs @ result.filtered_state[:size, -1], result.predicted_state[:factors, -1], 1e-10)
    close(process.population().cov, result.predicted_state_cov[:size, :size, 0], 1e-9)


def test_the_order_of_a_markov_regression_adds_no_lag():
    result = sm.tsa.MarkovRegression(X, 2, order=1).filter([0.9, 0.3, 1, -1, 1])
    close(jd.maxent(jd.SwitchingVAR.from_statsmodels(result), 9).cov()[0, 0], 1.75, 1e-8)


def test_a_markov_regression_on_a_lag_has_the_likelihood_of_its_model():
    model = sm.tsa.MarkovRegression(X[1:], 2, exog=X[:-1], switching_variance=True)
    result = model.filter([0.9, 0.3, 1, 0.2, 0.5, 0.8, 1, 2])
    process = jd.SwitchingVAR.from_statsmodels(result)
    level, slope, variance = (np.ravel(x) for x in (process.level, process.coefs, process.cov))
    belief, total = np.array([0.75, 0.25]), 0
    for density in norm.pdf(X[1:, None], level + slope * X[:-1, None], variance**0.5):
        joint = belief @ np.asarray(process.transition) * density
        belief, total = joint / joint.sum(), total + np.log(joint.sum())
    close(total, result.llf, 1e-9)


def test_a_variance_that_statsmodels_takes_from_an_earlier_regime_warns():
    model = sm.tsa.MarkovAutoregression(X, 2, order=2, switching_ar=False, switching_variance=True)
    with pytest.warns(UserWarning, match="regime 1 period"):
        jd.SwitchingVAR.from_statsmodels(model.filter([0.9, 0.3, 1, -1, 1, 2, 0.3, 0.1]))


def started(model):
    return model.fit() if isinstance(model, AutoReg) else model.filter(model.start_params)


@pytest.mark.parametrize(
    ("kind", "model", "message"),
    [
        (jd.ARMA, ARIMA(X, order=(1, 1, 0)), "Discretize the differences"),
        (jd.ARMA, SARIMAX(X, order=(1, 1, 0), simple_differencing=True), "Discretize the differences"),
        (jd.ARMA, SARIMAX(X, order=(1, 0, 0), seasonal_order=(0, 1, 0, 4)), "Discretize the differences"),
        (jd.ARMA, ARIMA(X, order=(1, 0, 0), trend="ct"), "Discretize the deviations"),
        (jd.ARMA, SARIMAX(X, order=(1, 0, 0), trend="t"), "Discretize the deviations"),
        (jd.ARMA, ARIMA(X, DATA[:, 1], order=(1, 0, 0), trend="n"), "Discretize the deviations"),
        (jd.ARMA, SARIMAX(X, DATA[:, 1], mle_regression=False), "Discretize the deviations"),
        (jd.ARMA, SARIMAX(X, measurement_error=True), "measurement error"),
        (jd.AR, AutoReg(X, 1, trend="t"), "Discretize the deviations"),
        (jd.AR, AutoReg(X, 1, seasonal=True, period=4), "Discretize the deviations"),
        (jd.AR, AutoReg(X, 1, exog=DATA[:, 1]), "Discretize the deviations"),
        (jd.AR, ARIMA(X, order=(1, 0, 1)), "jd.ARMA.from_statsmodels"),
        (jd.AR1, AutoReg(X, 2), "jd.AR.from_statsmodels"),
        (jd.VAR, VARMAX(DATA, order=(0, 1)), "moving average"),
        (jd.VAR, VARMAX(DATA, trend="ct"), "Discretize the deviations"),
        (jd.VAR, VARMAX(DATA[:, :2], DATA[:, 2]), "Discretize the deviations"),
        (jd.VAR, ARIMA(X, order=(1, 0, 0)), "jd.ARMA.from_statsmodels"),
        (jd.AR1, sm.tsa.MarkovRegression(X, 2), "jd.SwitchingVAR.from_statsmodels"),
    ],
)
def test_a_model_that_is_no_such_process_says_what_to_do(kind, model, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kind.from_statsmodels(started(model))
    with pytest.raises(TypeError, match=r"call \.fit\(\)"):
        kind.from_statsmodels(model)


def test_independent_ar1s_are_named_for_what_they_are():
    with pytest.raises(ValueError, match=r"np\.diag.*Chain\.product"):
        jd.VAR(coefs=[0.9, 0.5], cov=[0.01, 0.04])
    with pytest.raises(ValueError, match="^coefs has shape"):
        jd.SwitchingVAR(regimes=[[0.9, 0.1], [0.3, 0.7]], coefs=0, cov=np.eye(2))
    process = jd.VAR(coefs=np.diag([0.9, 0.5]), cov=np.diag([0.01, 0.04]), mean=[1, 2], names=["z", "g"])
    chain = jd.rouwenhorst(process, (3, 2))
    first = jd.rouwenhorst(jd.AR1(rho=0.9, sigma=0.1), 3)
    close(chain.P, np.kron(first.P, [[0.75, 0.25], [0.25, 0.75]]), 1e-15)
    close(chain.mean(), [1, 2], 1e-14)
    close(chain.cov(), np.diag([0.01 / 0.19, 0.04 / 0.75]), 1e-14)
    assert chain.names == ("z", "g")
    assert jd.accuracy(chain, process).error < 1e-12
    with pytest.raises(TypeError, match="does not apply"):
        jd.rouwenhorst(jd.VAR(coefs=np.diag([0.9, 0.5]), cov=[[1, 0.1], [0.1, 1]]), 3)


@pytest.mark.parametrize("varying", [False, True])
def test_coefficients_in_the_state_are_refused_with_or_without_the_data(varying):
    result = started(SARIMAX(X, np.ones(len(X)), time_varying_regression=varying, mle_regression=False))
    for _ in range(2):
        with pytest.raises(ValueError, match="coefficients in the state"):
            jd.ARMA.from_statsmodels(result)
        result.remove_data()


@pytest.mark.parametrize(("model", "mean"), [(ARIMA, 2), (SARIMAX, 4)])
def test_an_arma_is_read_after_its_data_are_removed(model, mean):
    result = model(X, order=(1, 0, 0), trend="c").filter([2, 0.5, 9])
    result.remove_data()
    process = jd.AR1.from_statsmodels(result)
    close([process.mean, process.rho, process.sigma], [mean, 0.5, 3], 1e-14)


@pytest.mark.parametrize(
    ("kind", "model"),
    [
        (jd.AR, AutoReg(X, 1)),
        (jd.AR, SARIMAX(X, np.ones(len(X)))),
        (jd.VAR, VARMAX(DATA)),
        (jd.VAR, sm.tsa.DynamicFactor(DATA - 2, k_factors=1, factor_order=1)),
        (jd.SwitchingVAR, sm.tsa.MarkovRegression(X, 2)),
    ],
)
def test_a_result_that_needs_its_removed_data_says_so(kind, model):
    result = started(model)
    result.remove_data()
    with pytest.raises(ValueError, match=r"remove_data\(\)"):
        kind.from_statsmodels(result)
