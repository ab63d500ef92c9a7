import re
import warnings

import jax
import numpy as np
import pytest
from helpers import MIXTURE, PUBLISHED, VOLATILITY, arrays, close, quiet, shock_moments
from scipy import special, stats
from scipy.linalg import solve_discrete_lyapunov

import jaxdisc as jd
from jaxdisc.processes.cir import log_scaled_bessel


def mixture_moments():
    parts = [stats.norm(mean, std) for mean, std in zip(MIXTURE["means"], MIXTURE["stds"], strict=True)]
    mean = np.dot(MIXTURE["weights"], MIXTURE["means"])
    central = [
        np.dot(MIXTURE["weights"], [stats.norm(x.mean() - mean, x.std()).moment(k) for x in parts])
        for k in (2, 3, 4)
    ]
    return mean, central[0], central[1] / central[0] ** 1.5, central[2] / central[0] ** 2 - 3


def check_rows(chain, mean, variance, skewness=0, excess=0):
    """Matched rows have the true moments, and carry 99% of the mass."""
    matched, truth = (
        np.asarray(chain.matched) == chain.moments,
        np.broadcast_arrays(0 * mean, 1, skewness, 3 + excess),
    )
    found = shock_moments(chain, mean, np.sqrt(variance), chain.moments)
    close(found[:, matched], np.array(truth)[: chain.moments, matched], 1e-9)
    assert np.asarray(chain.stationary()) @ matched > 0.99


SHOCKS = {
    "normal": (lambda: jd.Normal(std=2, mean=1), (1, 4, 0, 0)),
    "mixture": (lambda: jd.GaussianMixture(**MIXTURE), mixture_moments()),
    "t": (lambda: jd.StudentT(df=7, std=1.4**0.5), stats.t(7).stats("mvsk")),
    "lognormal": (lambda: jd.LogNormal(log_std=0.4), stats.lognorm(0.4).stats("mvsk")),
}


@pytest.mark.parametrize("name", SHOCKS)
def test_ar_with_four_moments(name):
    shock, (mean, variance, skewness, excess) = SHOCKS[name]
    for rho in (0.4, 0.9):
        process = jd.AR(coefs=[rho], shock=shock(), intercept=0.3)
        chain = jd.maxent(process, 21, moments=4)
        check_rows(chain, 0.3 + mean + rho * np.asarray(chain.states), variance, skewness, excess)
        close([chain.mean(), chain.cov()], [(0.3 + mean) / (1 - rho), variance / (1 - rho**2)], rtol=1e-10)
    truth = jax.jit(jd.AR.population)(process)
    close(truth.skewness, [skewness * 0.19**1.5 / (1 - 0.9**3)], 1e-12)
    close(truth.kurtosis, [3 + excess * 0.19**2 / (1 - 0.9**4)], 1e-12)


def test_shock_densities_against_scipy():
    z = np.linspace(-1.5, 5, 9)
    for shock, law in (
        (jd.StudentT(df=5, std=3), stats.t(5)),
        (jd.LogNormal(log_std=0.5), stats.lognorm(0.5)),
    ):
        close(
            jax.jit(type(shock).log_density)(shock, z),
            law.logpdf(law.mean() + law.std() * z) + np.log(law.std()),
            1e-10,
        )


def test_six_moments_where_feasible():
    chain = jd.maxent(jd.AR1(rho=0.3, sigma=1), 15, moments=6)
    close(shock_moments(chain, 0.3 * np.asarray(chain.states), 1, 6).T, [[0, 1, 0, 3, 0, 15]] * 15, 1e-9)


def test_a_lag_is_an_exact_shift():
    chain = jd.maxent(jd.AR(coefs=[0.9, -0.4], shock=jd.Normal(std=1)), 15)
    P, x = arrays(chain)
    assert not P[x[:, None, 0] != x[None, :, 1]].any()
    truth = solve_discrete_lyapunov([[0.9, -0.4], [1, 0]], np.diag([1.0, 0]))
    close(chain.cov(), truth, rtol=1e-5)
    check_rows(chain, x @ [0.9, -0.4], 1)


def test_var_with_lags_and_its_companion_form():
    first, second, cov = (
        np.array([[0.4, 0.1], [0.05, 0.3]]),
        np.array([[0.1, 0], [-0.1, 0.1]]),
        np.array([[1, 0.4], [0.4, 2]]),
    )
    matrix, singular = np.block([[first, second], [np.eye(2), np.zeros((2, 2))]]), np.pad(cov, (0, 2))
    chain = jd.maxent(jd.VAR(coefs=[first, second], cov=cov, mean=[1, 2]), 7, grid="even")
    close(chain.cov(), solve_discrete_lyapunov(matrix, singular), 1e-10)
    close(chain.mean(), [1, 2, 1, 2], 1e-11)
    # The second variable has a lag, which stands first; the third has none.
    matrix, singular = np.array([[0, 1, 0], [0.2, 0.3, 0.1], [0.1, 0, 0.3]]), np.pad(cov, (1, 0))
    close(
        jd.maxent(jd.VAR(coefs=matrix, cov=singular), 9).cov(),
        solve_discrete_lyapunov(matrix, singular),
        1e-9,
    )


def test_arma_against_its_moving_average_form():
    process = jd.ARMA(coefs=[0.9038], ma=[-0.7449], shock=jd.Normal(std=0.5, mean=0.1), intercept=0.2)
    chain, responses = jd.maxent(process, 9), np.r_[1, (0.9038 - 0.7449) * 0.9038 ** np.arange(999)]
    for lag in (0, 1, 2, 5):
        close(chain.autocov(lag)[0, 0], 0.25 * responses[lag:] @ responses[: 1000 - lag], 1e-10)
    close([chain.mean()[0], process.intercept], [(0.2 + 0.1 * 0.2551) / 0.0962, 0.2], 1e-10)
    assert jd.accuracy(chain, process).error < 1e-10
    skewed = jd.ARMA(coefs=[], ma=[0.5, -2], shock=jd.LogNormal(log_std=0.3))
    close(
        jax.jit(jd.ARMA.population)(skewed).skewness[0],
        skewed.shock.skewness * (1.125 - 8) / 5.25**1.5,
        1e-12,
    )
    state_space = jd.VAR(coefs=[[0.9, -0.7], [0, 0]], cov=np.ones((2, 2)))
    close(state_space.population().cov[0, 0], 1 + 0.2**2 / (1 - 0.9**2), 1e-14)


def test_ar_fitted_to_data_has_its_residuals_variance():
    shocks, series = np.random.default_rng(0).exponential(size=800), [0.0]
    for shock in shocks:
        series.append(0.6 * series[-1] + shock)
    process, (slope, intercept) = jd.AR.fit(series), np.polyfit(series[:-1], series[1:], 1)
    chain = jd.maxent(process, 21)
    check_rows(
        chain,
        intercept + slope * np.asarray(chain.states),
        np.var(series[1:] - intercept - slope * np.array(series[:-1])),
    )
    assert process.shock.skewness > 1


def test_kernel_process_finds_curvature_and_changing_variance():
    shocks, series = np.random.default_rng(0).normal(size=6000), [0.0]
    for shock in shocks:
        series.append(0.6 * abs(series[-1]) + (0.6 if series[-1] < 0.7 else 1) * shock)
    with quiet():
        chain = jd.maxent(jd.KernelProcess(data=series), 21)
    assert np.asarray(chain.stationary()) @ (np.asarray(chain.matched) == 2) > 0.99
    (P, x), law = arrays(chain), np.asarray(chain.stationary())
    x = x[:, 0]
    assert law @ np.abs(P @ x - 0.6 * np.abs(x)) < 0.05
    assert law @ np.abs(np.sqrt(P @ x**2 - (P @ x) ** 2) - np.where(x < 0.7, 0.6, 1)) < 0.07
    close(chain.cov(), np.var(series), rtol=0.05)


def test_table_b3_and_the_default_grid():
    process, table = jd.StochasticVolatility(**VOLATILITY), PUBLISHED["farmer_toda_table_b3"]

    def bias(chain):
        return np.log10(abs(chain.cov()[0, 0] / (0.007**2 / (1 - 0.95**2)) - 1))

    close(bias(jd.maxent(process, 9, grid="even", span=2, prior_floor=1e-8)), table["9"], table["tolerance"])
    chain = jd.maxent(process, 9)
    assert bias(chain) < table["9"]
    y, x = arrays(chain)[1].T
    level = np.log(0.007**2) - 0.06**2 / 0.19 / 2
    check_rows(chain, 0.95 * y, np.exp(0.1 * level + 0.9 * x + 0.06**2 / 2))
    close(bias(jd.maxent(process, 9, grid="quantile", span=2)), -5.034, 0.01)
    baseline = jd.tauchen_rouwenhorst(process, 9)
    assert bias(baseline) < -8
    close(np.log10(abs((1 - baseline.autocov(1)[0, 0] / baseline.cov()[0, 0]) / 0.05 - 1)), -0.718, 0.005)


def test_realized_volatility_gets_the_kurtosis_right():
    parameters, truth = {"rho": 0, "sigma": 1, "vol_rho": 0.5, "vol_sigma": 0.25}, 3 * np.exp(0.25**2 / 0.75)
    with quiet():
        chains = [
            jd.maxent(jd.StochasticVolatility(**parameters, realized=x), (21, 9), moments=4)
            for x in (True, False)
        ]
    realized, expected = (np.asarray(chain.stationary()) @ arrays(chain)[1][:, 0] ** 4 for chain in chains)
    close(realized, truth, rtol=1e-4)
    assert expected < truth - 0.15
    process = jd.StochasticVolatility(**parameters | {"rho": 0.8})
    lags = np.arange(200)
    fourth = (
        0.64 ** (lags[:, None] + lags) * np.exp(0.25**2 / 0.75 * 0.5 ** abs(lags[:, None] - lags))
    ).sum()
    close(jax.jit(type(process).population)(process).kurtosis[0], 3 * fourth * 0.36**2, 1e-12)


def test_theorem_a1():
    coefs, cov, scales = (
        np.array([[0.5, 0.1], [0.1, 0.4]]),
        np.array([[1, 0.3], [0.3, 1]]),
        np.array([[0.8, 1], [1.4, 1.2]]),
    )
    regimes = jd.Chain.from_matrix([[0.9, 0.1], [0.3, 0.7]], scales)
    process = jd.RegimeVAR(var=jd.VAR(coefs=coefs, cov=cov), volatility=regimes)
    chain, root = jd.maxent(process, 15), np.linalg.cholesky(cov)
    truth = solve_discrete_lyapunov(coefs, root @ np.diag([0.75, 0.25] @ scales**2) @ root.T)
    for lag in (0, 1, 4):
        close(chain.autocov(lag)[:2, :2], np.linalg.matrix_power(coefs, lag) @ truth, 1e-11)
    report = jd.accuracy(chain, process)
    assert max(report.autocov_error, report.conditional_variance.worst, report.conditional_mean.worst) < 1e-10
    close(report.chain.kurtosis, report.true.kurtosis, 0.02)


def test_the_grid_reaches_the_wild_regimes_tails_with_exact_rows():
    P, variances, rho = np.array([[0.974, 0.026], [0.06, 0.94]]), np.array([1, 4.1]) ** 2, 0.95
    regimes = jd.Chain.from_matrix(P, variances**0.5)
    chain = jd.maxent(jd.RegimeVAR(var=jd.VAR(coefs=[[rho]], cov=[[1]]), volatility=regimes), 31)
    # The second and fourth moments, jointly with the regime, solve linear systems.
    shares = np.array([0.06, 0.026]) / 0.086
    second = np.linalg.solve(np.eye(2) - rho**2 * P.T, P.T @ (shares * variances))
    added = 6 * rho**2 * second * variances + 3 * shares * variances**2
    fourth = np.linalg.solve(np.eye(2) - rho**4 * P.T, P.T @ added)
    law, x = np.asarray(chain.stationary()), np.asarray(chain.states)[:, 0]
    close(law @ x**2, second.sum(), rtol=1e-10), close(law @ x**4, fourth.sum(), rtol=0.08)
    assert (chain.matched == 2).all()


def test_bessel_against_scipy():
    z = np.geomspace(1e-3, 1e5, 200)
    for order in (-0.7, 0.0, 3.3, 19.0, 60.0):
        close(jax.jit(log_scaled_bessel)(order, z), np.log(special.ive(order, z)), 1e-9)


@pytest.mark.parametrize(("n", "moments"), [(15, 2), (21, 4)])
def test_cir(n, moments):
    for kappa, theta, sigma, dt in [(0.5, 0.04, 0.1, 0.25), (0.2, 0.03, 0.15, 0.25), (1, 1, 0.1, 1)]:
        chain = jd.maxent(jd.CIR(kappa=kappa, theta=theta, sigma=sigma, dt=dt), n, moments=moments)
        unit, x = sigma**2 * -np.expm1(-kappa * dt) / (4 * kappa), np.asarray(chain.states)
        check_rows(
            chain,
            *stats.ncx2(4 * kappa * theta / sigma**2, x * np.exp(-kappa * dt) / unit, scale=unit).stats(
                "mvsk"
            ),
        )
        close([chain.mean(), chain.cov()], [theta, theta * sigma**2 / (2 * kappa)], rtol=1e-6)
        assert x.min() > 0


@pytest.mark.parametrize(("n", "moments"), [(15, 2), (21, 4)])
def test_resilience(n, moments):
    chain = jd.maxent(jd.Resilience(), n, moments=moments)
    center = 0.0363 * (0.66**-3 - 1)
    h, low, high = np.asarray(chain.states) - center, -0.0363 - center, 0.0363 * (0.66**-4 - 1) - center
    mean = (1 + center) / (1 + center + h) * np.exp(-0.13) * h
    variance = 0.4 * 0.13 * abs(low * high) * (1 - h / low) ** 2 * (1 - h / high) ** 2
    size = (mean - low) * (high - mean) / variance - 1
    law = stats.beta(size * (mean - low) / (high - low), size * (high - mean) / (high - low))
    check_rows(chain, center + mean, variance, *law.stats("sk"))


LIFE = {
    "ages": 30,
    "rho": np.r_[np.ones(14), np.linspace(1.02, 0.8, 15)],
    "drift": np.linspace(0.05, -0.02, 29),
}


@pytest.mark.parametrize("method", [jd.maxent, jd.rouwenhorst])
def test_life_cycle_profiles(method):
    sigma = np.linspace(0.1, 0.2, 29)
    process = jd.LifeCycleAR1(**LIFE, sigma=sigma, initial=jd.Normal(std=0.3, mean=1))
    mean, variance = [1], [0.09]
    for rho, drift, std in zip(LIFE["rho"], LIFE["drift"], sigma, strict=True):
        mean.append(drift + rho * mean[-1])
        variance.append(rho**2 * variance[-1] + std**2)
    chain = method(process, 9)
    ages = jax.jit(process.by_age)(chain)
    assert (ages.states.shape, ages.P.shape) == ((30, 9), (29, 9, 9))
    close(ages.mean, mean, 1e-10)
    close(ages.variance, variance, 1e-10)
    report = jd.accuracy(chain, process)
    assert max(report.cov_error, report.autocov_error, report.conditional_variance.worst) < 1e-9


def test_life_cycle_tauchen_and_shocks_by_age():
    shocks = [jd.GaussianMixture(weights=[0.8, 0.2], means=[0, -x], stds=[0.1, 0.2]) for x in (0.1, 0.2, 0.3)]
    process = jd.LifeCycleAR1(ages=4, rho=1, shock=shocks)
    ages = jax.jit(process.by_age)(jd.tauchen(process, 7))
    close(ages.states[0], 0)
    x, ahead = np.asarray(ages.states[2:])
    edges = np.r_[-np.inf, (ahead[1:] + ahead[:-1]) / 2, np.inf] - x[:, None]
    close(
        ages.P[2],
        np.diff(0.8 * stats.norm.cdf(edges, 0, 0.1) + 0.2 * stats.norm.cdf(edges, -0.3, 0.2)),
        1e-13,
    )


def gap_between_schemes(rho, vol_rho, vol_sigma):
    """The distribution error between the two equations, by a recursion over the past on a fine grid."""
    std, z = vol_sigma / np.sqrt(1 - vol_rho**2), np.linspace(-7, 7, 201)
    law, P = (
        special.softmax(-(z**2) / 2),
        special.softmax(-((z - vol_rho * z[:, None]) ** 2) / (2 - 2 * vol_rho**2), 1),
    )
    variances, gaps = (1 - rho**2) * np.exp(std * z - std**2 / 2), []
    for a, b in np.kron([[1], [1.5], [2]], [[1, 0], [0.5**0.5, 0.5**0.5]]):
        waves, realized, expected = np.exp(1j * b * z), law, law
        for lag in range(int(-6 / np.log(abs(rho) + 1e-9)), -1, -1):
            damping = (a * rho**lag) ** 2 / 2
            realized = realized @ P * np.exp(-damping * variances)
            expected = expected * np.exp(-damping * P @ variances) @ P
        rows = P @ (waves * np.exp(-(a**2) * variances / 2)) - P @ waves * np.exp(-(a**2) * P @ variances / 2)
        gaps += [law @ abs(rows), abs((realized - expected) @ waves)]
    return max(gaps)


@pytest.mark.parametrize(
    ("rho", "vol_rho", "vol_sigma"),
    [(0.5, 0.5, 0.7), (0.95, 0.9, 0.08), (0.95, 0.9, 1), (0, -0.5, 0.3), (0.9, 0, 1)],
)
@pytest.mark.slow
def test_the_papers_scheme_says_how_far_it_is_from_the_realized_variance(rho, vol_rho, vol_sigma):
    parameters = {"rho": rho, "sigma": 0.1, "vol_rho": vol_rho, "vol_sigma": vol_sigma}

    def stated_gaps(**changes):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            jd.maxent(jd.StochasticVolatility(**parameters | changes), distribution_tol=0.5)
        return re.findall(
            r"papers' scheme.* about (\S+) .*realized=True", "\n".join(str(x.message) for x in caught)
        )

    (stated,) = stated_gaps()
    close(float(stated), gap_between_schemes(rho, vol_rho, vol_sigma), rtol=0.3)
    assert not stated_gaps(realized=True)
    for small in (0, 0.001):
        assert gap_between_schemes(rho, vol_rho, small) < 1e-3
        assert not stated_gaps(vol_sigma=small)


@pytest.mark.parametrize("parameters", [(0.2, 0.04, 0.2, 0.25), (2, 0.04, 0.6, 1), (1, 1, 0.1, 1)])
def test_the_default_cir_has_the_distribution_error_that_it_states(parameters):
    kappa, theta, sigma, dt = parameters
    process = jd.CIR(kappa=kappa, theta=theta, sigma=sigma, dt=dt)
    chain, scale = jd.maxent(process), sigma**2 / (2 * kappa)
    x, law = np.asarray(chain.states)[:, None], np.asarray(chain.stationary())
    t = 1j * np.array([1, 1.5, 2]) / np.sqrt(theta * scale)
    # The Laplace transforms of the gamma law, and of the affine transition.
    stationary, base = (1 - scale * t) ** (-theta / scale), 1 + scale * np.expm1(-kappa * dt) * t
    rows, waves = base ** (-theta / scale) * np.exp(x * np.exp(-kappa * dt) * t / base), np.exp(x * t)
    truth = max(abs(law @ waves - stationary).max(), (law @ abs(np.asarray(chain.P) @ waves - rows)).max())
    close(jd.accuracy(chain, process).distribution_error, truth, 1e-10)
    assert truth < 1e-3
