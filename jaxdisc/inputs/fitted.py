"""Read the parameters of a model that statsmodels has fitted, without importing statsmodels.

The models do not agree on what their constant is. It is the intercept in `AutoReg`, `SARIMAX`, `VAR`, `VARMAX` and
`MarkovRegression`, and the mean in `ARIMA` and `MarkovAutoregression`. Each reader returns the keyword arguments of
one of our processes, and so names the constant for what it is.

The readers are `read_arma` and `read_ar` for one variable, `read_var` for several, and `read_switching` for regimes.
"""

import re
from typing import Any

import numpy as np

from jaxdisc.base.errors import warn

# The process that takes each kind of model. A subclass, such as ARIMA of SARIMAX, is read as its base.
_TAKEN_BY = {
    "AutoReg": "AR",
    "SARIMAX": "ARMA",
    "VAR": "VAR",
    "VARMAX": "VAR",
    "DynamicFactor": "VAR",
    "MarkovAutoregression": "SwitchingVAR",
    "MarkovRegression": "SwitchingVAR",
}
_NOT_STATIONARY = (
    "result has a time trend, seasonal dummies or exogenous variables ({}), so it is not a stationary process by "
    "itself. Discretize the deviations from them: subtract their fitted part from the data, and refit with trend='c' "
    "and no exog."
)
_WITHOUT_DATA = (
    "result has lost what is needed to read it, through remove_data() or save(remove_data=True): call from_statsmodels "
    "before that, or fit the model again."
)


def _kind_of(model: object) -> str | None:
    """The name of the model's nearest class in statsmodels that we can read, if it has one."""
    bases = [base.__name__ for base in type(model).__mro__ if base.__module__.startswith("statsmodels.")]
    return next((name for name in bases if name in _TAKEN_BY), None)


def _require(result: Any, kinds: tuple[str, ...], wanted: str) -> str:
    """Which of these kinds of model a result comes from. For any other result, the error says what to do instead."""
    kind = _kind_of(getattr(result, "model", None))
    if kind in kinds:
        return kind
    if kind is not None:
        name = type(result.model).__name__
        raise TypeError(f"result is a fitted {name}: use jd.{_TAKEN_BY[kind]}.from_statsmodels.")
    remedy = "call .fit() on the model first" if _kind_of(result) else "pass what .fit() returns for one"
    raise TypeError(f"result={result!r} is not a fitted {wanted} of statsmodels: {remedy}.")


# --- One variable ---


def _polynomial(params: dict[str, float], part: str, sign: int) -> np.ndarray:
    """The coefficients `c` of SARIMAX's lag polynomial times its seasonal one, written as

        1 + sign * (c[0] L + c[1] L^2 + ...).

    `part` is "ar", whose `sign` is -1, or "ma", whose `sign` is 1. The parameters' names give the lags, as in `ar.L2`.
    """
    product = np.ones(1)
    for prefix in (f"{part}.L", f"{part}.S.L"):
        terms = {int(name.removeprefix(prefix)): x for name, x in params.items() if name.startswith(prefix)}
        order = max(terms, default=0)
        factor = [1.0] + [sign * terms.get(lag, 0.0) for lag in range(1, order + 1)]
        product = np.convolve(product, factor)
    return sign * product[1:]


def _autoreg(result: Any) -> dict[str, Any]:
    """The parameters of an `AutoReg`. A lag that it leaves out gets a coefficient of zero."""
    model = result.model
    values = np.asarray(result.params).tolist()
    lags = list(model.ar_lags or ())
    names = list(model.exog_names)
    n_constants = 1 if names[:1] in (["const"], ["intercept"]) else 0
    if len(values) > n_constants + len(lags):
        others = [name for name in names[n_constants:] if not name.startswith(f"{model.endog_names}.L")]
        raise ValueError(_NOT_STATIONARY.format(", ".join(others)))
    slopes = dict(zip(lags, values[n_constants:], strict=True))
    coefs = [slopes.get(lag, 0.0) for lag in range(1, max(lags, default=0) + 1)]
    intercept = values[0] if n_constants else 0.0
    if model.endog is None and not hasattr(result, "sigma2"):
        raise ValueError(_WITHOUT_DATA)
    return {"coefs": coefs, "ma": [], "variance": result.sigma2, "intercept": intercept}


def _sarimax(result: Any) -> dict[str, Any]:
    """The parameters of a `SARIMAX` or an `ARIMA`, with the seasonal terms multiplied out."""
    model = result.model
    if model.order[1] or model.seasonal_order[1]:
        raise ValueError(
            f"result differences its data (order={model.order}, seasonal_order={model.seasonal_order}), so the level "
            "has no stationary law. Discretize the differences instead: refit on them with d=0 and D=0."
        )
    if model.measurement_error:
        raise ValueError("result has measurement error, which is no part of the state: refit without it.")
    params = dict(zip(model.param_names, np.asarray(result.params).tolist(), strict=True))
    variance = params.pop("sigma2", result.scale)
    intercept = params.pop("intercept", 0.0)
    others = [name for name in params if not re.fullmatch(r"(ar|ma)(\.S)?\.L\d+", name)]
    if model.state_regression:
        raise ValueError(_NOT_STATIONARY.format("with coefficients in the state, from mle_regression=False"))
    # ARIMA fits its constant as the coefficient on a column of ones, which makes it the mean. So may the user.
    has_mean = others == ["const"]
    if model.k_exog and len(others) == 1:
        if model.exog is None:
            raise ValueError(_WITHOUT_DATA)
        has_mean = (model.exog == 1).all()
    if others and not has_mean:
        raise ValueError(_NOT_STATIONARY.format(", ".join(others)))
    coefs = _polynomial(params, "ar", -1)
    ma = _polynomial(params, "ma", 1)
    from_mean = params[others[0]] * (1 - coefs.sum()) if has_mean else 0.0
    intercept += from_mean
    return {"coefs": coefs.tolist(), "ma": ma.tolist(), "variance": variance, "intercept": float(intercept)}


def read_arma(result: Any) -> dict[str, Any]:
    """The `coefs`, `ma`, `intercept` and innovation's `std` of a fitted `AutoReg`, `ARIMA` or `SARIMAX`."""
    kind = _require(result, ("AutoReg", "SARIMAX"), "AutoReg, ARIMA or SARIMAX")
    found = _autoreg(result) if kind == "AutoReg" else _sarimax(result)
    found["std"] = float(found.pop("variance")) ** 0.5
    found["coefs"] = found["coefs"] or [0.0]
    return found


def read_ar(result: Any) -> dict[str, Any]:
    """As `read_arma`, for a model with no moving average."""
    found = read_arma(result)
    if found.pop("ma"):
        raise ValueError("result has a moving average: use jd.ARMA.from_statsmodels.")
    return found


# --- Several variables ---


def _by_lag(rows: np.ndarray) -> np.ndarray:
    """Coefficients `(K, p K)` as `(p, K, K)`, or as `(K, K)` for one lag."""
    stack = rows.reshape(len(rows), -1, len(rows)).transpose(1, 0, 2)
    return stack[0] if len(stack) == 1 else stack


def _least_squares_var(result: Any) -> dict[str, object]:
    """The arguments of `jd.VAR` for the `VAR` of statsmodels."""
    n_constants = 1 if result.trend == "c" else 0
    if result.trend not in ("c", "n") or result.coefs_exog.shape[1] > n_constants:
        raise ValueError(_NOT_STATIONARY.format(f"trend={result.trend!r}"))
    if not len(result.coefs):
        raise ValueError("result has no lags: refit with at least one.")
    return {
        "coefs": _by_lag(np.hstack(result.coefs)),
        "cov": result.sigma_u,
        "intercept": result.coefs_exog[:, 0] if n_constants else None,
        "names": result.names,
    }


def _state_equation(result: Any, size: int, lags: int, names: list[str]) -> dict[str, object]:
    """The VAR that the first `size` states of a state-space model follow."""
    system = result.filter_results
    if system is None:
        raise ValueError(_WITHOUT_DATA)
    return {
        "coefs": _by_lag(system.transition[:size, : size * max(lags, 1), 0]),
        "cov": system.state_cov[:size, :size, 0],
        "intercept": system.state_intercept[:size, 0],
        "names": names,
    }


def read_var(result: Any) -> dict[str, Any]:
    """The arguments of `jd.VAR` for a fitted `VAR` or `VARMAX`, or for the factors of a `DynamicFactor`."""
    kind = _require(result, ("VAR", "VARMAX", "DynamicFactor"), "VAR, VARMAX or DynamicFactor")
    model = result.model
    if kind == "VAR":
        return _least_squares_var(result)
    if kind == "DynamicFactor":
        if not model.k_factors:
            raise ValueError("result has no factors: refit with k_factors of at least one.")
        names = [f"f{k + 1}" for k in range(model.k_factors)]
        return _state_equation(result, model.k_factors, model.factor_order, names)
    if model.k_ma or model.measurement_error:
        raise ValueError(
            "result has a moving average or measurement error, so its variables are no VAR: refit with order=(p, 0) "
            "and no measurement error, using more lags if need be."
        )
    if model.k_exog or model.polynomial_trend[1:].any():
        raise ValueError(_NOT_STATIONARY.format(f"trend={model.trend!r}"))
    return _state_equation(result, model.k_endog, model.k_ar, [str(name) for name in model.endog_names])


# --- Regimes ---


def read_switching(result: Any) -> dict[str, Any]:
    """The arguments of `jd.SwitchingVAR` for a fitted `MarkovRegression` or `MarkovAutoregression`."""
    kinds = ("MarkovAutoregression", "MarkovRegression")
    kind = _require(result, kinds, "MarkovRegression or MarkovAutoregression")
    around_means = kind == "MarkovAutoregression"
    model = result.model
    if model.endog is None:
        raise ValueError(_WITHOUT_DATA)
    values = list(result.params)
    n_constants = 1 if model.trend == "c" else 0

    # A MarkovRegression is an autoregression only if its regressors are the series' own lags, in order.
    series = model.endog.ravel()
    lagged = [] if model.exog is None else model.exog.T[n_constants:]
    are_lags = all((x[k:] == series[:-k]).all() for k, x in enumerate(lagged, 1))
    if model.trend not in ("c", "n") or not are_lags or (around_means and len(lagged)):
        raise ValueError(_NOT_STATIONARY.format(f"trend={model.trend!r}"))
    if model.tvtp:
        raise ValueError(
            "result has transition probabilities that vary, so it is not a process by itself: refit without exog_tvtp."
        )
    if around_means and model.order > 1 and model.switching_variance:
        warn(
            f"statsmodels 0.15 fits this model with the variance of the regime {model.order - 1} period(s) earlier, "
            "while the process has that of the current regime. Unless regimes last long, the estimates do not suit it. "
            "A MarkovAutoregression of order 1, or a MarkovRegression with the lags as exog, has no such delay."
        )

    def by_regime(name: str) -> list[list[float]]:
        return [[values[k] for k in model.parameters[regime, name]] for regime in range(model.k_regimes)]

    exog = by_regime("exog")
    slopes = by_regime("autoregressive") if around_means else [own[n_constants:] for own in exog]
    constant_name = "mean" if around_means else "intercept"
    return {
        # In statsmodels it is the columns that sum to one.
        "regimes": result.regime_transition[:, :, 0].T,
        # Each regime has a 1 x 1 matrix for each lag, and at least one lag.
        "coefs": [[[[x]] for x in own or [0.0]] for own in slopes],
        "cov": [own[0] for own in by_regime("variance")],
        "names": [model.endog_names],
        constant_name: [own[0] if n_constants else 0.0 for own in exog],
    }
