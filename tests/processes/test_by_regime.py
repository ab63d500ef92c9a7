"""VARs whose parameters switch, or depend on age."""

import math
import warnings

import jax
import numpy as np
import pytest
from helpers import close

import jaxdisc as jd
from jaxdisc.chain.export import vfi

P = np.array([[0.95, 0.05], [0.2, 0.8]])
COEFS = np.array([[[0.7, 0.1], [0, 0.5]], [[0.4, -0.1], [0.2, 0.8]]])
COV, LEVEL = np.array([[[1, 0.3], [0.3, 1]], [[2, -0.5], [-0.5, 1.5]]]), np.array([[0.3, 0], [-1, 0.5]])


def simulated(coefs, cov, level, hamilton, paths=100_000):
    """Two successive states of many independent paths."""
    rng, roots = np.random.default_rng(0), np.linalg.cholesky(cov)
    x, regime = np.zeros((paths, level.shape[1])), np.zeros(paths, int)
    for _ in range(50):
        before, after = np.c_[x, regime], (rng.random(paths) < P[regime, 1]).astype(int)
        moved = np.einsum("nij,nj->ni", coefs[after], x - hamilton * level[regime])
        x, regime = (
            level[after] + moved + np.einsum("nij,nj->ni", roots[after], rng.normal(size=x.shape)),
            after,
        )
    return np.c_[x, regime], before


def agree(chain, process, tol=1e-6):
    true = process.population()
    (
        close(chain.mean(), true.mean, tol),
        close(chain.cov(), true.cov, tol),
        close(chain.autocov(1), true.autocov, tol),
    )


@pytest.mark.parametrize("form", ["intercept", "mean"])
@pytest.mark.slow
def test_the_chain_the_closed_form_and_a_simulation_agree(form):
    process = jd.SwitchingVAR(regimes=jd.Chain.from_matrix(P), coefs=COEFS, cov=COV, **{form: LEVEL})
    agree(chain := jd.maxent(process, 21), process)
    assert jd.accuracy(chain, process).error < 1e-10
    now, before = simulated(COEFS, COV, LEVEL, form == "mean")
    true, both = process.population(), np.cov(now.T, before.T)
    (
        close(true.mean, now.mean(0), 0.02),
        close(true.cov, both[:3, :3], 0.06),
        close(true.autocov, both[:3, 3:], 0.06),
    )


@pytest.mark.slow
def test_a_regime_may_be_explosive_if_the_whole_is_stable():
    process = jd.SwitchingVAR(
        regimes=[[0.95, 0.05], [0.4, 0.6]], coefs=[0.7, 1.02], cov=[1, 2], intercept=[0.3, -1]
    )
    agree(jd.maxent(process, 201), process, 1e-5)
    with pytest.raises(ValueError, match="second moments grow by a factor of 1.1"):
        jd.SwitchingVAR(regimes=P, coefs=[0, 1.2], cov=1)


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.slow
def test_us_growth_from_statsmodels(order):
    sm = pytest.importorskip("statsmodels.api")
    growth = 100 * np.diff(np.log(sm.datasets.macrodata.load_pandas().data.realgdp.to_numpy()))
    if order == 1:
        model = sm.tsa.MarkovRegression(growth[1:], 2, exog=growth[:-1], switching_variance=True)
    else:
        kind = sm.tsa.MarkovAutoregression if order else sm.tsa.MarkovRegression
        model = kind(growth, 2, order=order, switching_variance=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = model.fit()
    process, named = (
        jd.SwitchingVAR.from_statsmodels(result),
        dict(zip(model.param_names, result.params, strict=True)),
    )
    chain, shares = (
        jd.maxent(process, 25 if order == 2 else 61),
        result.expected_durations / result.expected_durations.sum(),
    )
    close(chain.mean()[-1], shares[1], 1e-10), close(process.regimes.stationary(), shares, 1e-10)
    agree(chain, process)
    # The conditional mean, from statsmodels' own names for its parameters.
    x, regime, means = (
        chain.states[:, 0],
        chain.states[:, -1].astype(int),
        np.array([named[f"const[{s}]"] for s in (0, 1)]),
    )
    ahead = np.tile(means, (len(x), 1))
    if order == 1:
        ahead += np.outer(x, [named[f"x1[{s}]"] for s in (0, 1)])
    for lag, gap in enumerate([x - means[regime], chain.states[:, 1]] * (order == 2), 1):
        ahead += np.outer(gap, [named[f"ar.L{lag}[{s}]"] for s in (0, 1)])
    expected = (result.regime_transition[:, :, 0].T[regime] * ahead).sum(1)
    assert chain.stationary() @ abs(chain.expect(x) - expected) < 1e-7
    close(chain.mean()[0], growth.mean(), 0.1)


@pytest.mark.filterwarnings("ignore::jaxdisc.MomentWarning")
@pytest.mark.parametrize("coefs", [[[1, 0], [0, 0.5]], [[1, 0], [0.1, 0.8]], np.eye(2)])
@pytest.mark.slow
def test_the_covariance_by_age_follows_the_recursion_into_retirement(coefs):
    coefs, cov, mean = np.array(coefs), [np.diag([0.05, 0.03])], [np.zeros(2)]
    shocks = np.array([[0.01, 0.004], [0.004, 0.02]]) * (np.arange(39) < 34)[:, None, None]
    for shock in shocks:
        cov.append(coefs @ cov[-1] @ coefs.T + shock), mean.append(coefs @ mean[-1] + [0.01, 0])
    process = jd.LifeCycleVAR(ages=40, coefs=coefs, cov=shocks, initial=cov[0], intercept=[0.01, 0])
    close(process.profile()[1], cov, 1e-14)
    life = process.by_age(jd.maxent(process, 15))
    gaps, stds = life.states - life.mean[:, None], np.sqrt(np.einsum("tii->ti", cov))
    close(
        (np.einsum("tn,tni,tnj->tij", life.mass, gaps, gaps) - cov) / stds[:, None] / stds[:, :, None],
        0,
        1e-3,
    )
    close(life.mean, mean, 1e-10), close(life.mass[5] @ life.P[5], life.mass[6], 1e-12)


@pytest.mark.slow
def test_a_fixed_effect_beside_an_ar1_in_reports_and_in_vfi_toolkits_layout():
    process = jd.LifeCycleVAR(
        ages=4, coefs=np.diag([1, 0.9]), cov=np.diag([0, 0.02]), initial=np.diag([0.1, 0])
    )
    report = jd.accuracy(chain := jd.maxent(process, 9), process)
    assert report.error < 1e-12
    assert report.distribution_error < 0.01
    saved = vfi(chain)
    assert (saved["z_grid_J"].shape, saved["pi_z_J"].shape) == ((81, 2, 4), (81, 81, 4))


CYCLE, MEANS, STDS = np.roll(np.eye(4), 1, 1), np.array([10.0, 50, 30, 12]), np.array([1.0, 8, 4, 2])


def seasons(means=MEANS, correlation=0.6, regimes=CYCLE):
    """Four seasons, which have these means and the deviations `STDS` if they cycle or have no correlation."""
    coefs = correlation * STDS / np.roll(STDS, 1)
    intercept, cov = means - coefs * means[np.arange(4) - 1], (1 - correlation**2) * STDS**2
    return jd.SwitchingVAR(regimes=regimes, coefs=coefs, cov=cov, intercept=intercept)


def by_season(chain):
    """The first variable's mean, deviation and kurtosis in each of four regimes."""
    x, law = chain.states[:, 0].reshape(-1, 4), chain.stationary().reshape(-1, 4)
    law = law / law.sum(0, keepdims=True)
    mean = (law * x).sum(0)
    variance, fourth = ((law * (x - mean[None]) ** k).sum(0) for k in (2, 4))
    return mean, variance**0.5, fourth / variance**2


@pytest.mark.parametrize(
    ("correlation", "regimes"), [(0.6, CYCLE), (0, (CYCLE + np.eye(4)) / 2), (0, 0 * CYCLE + 0.25)]
)
@pytest.mark.slow
def test_each_season_has_its_own_mean_and_deviation(correlation, regimes):
    chain = jd.maxent(seasons(MEANS, correlation, regimes), 9)
    mean, std, kurtosis = by_season(chain)
    close(mean, MEANS, 1e-9), close(std, STDS, 1e-9), close(kurtosis, 3, 0.02)
    assert (chain.matched == 2).all()


@pytest.mark.slow
def test_seasons_have_true_derivatives_under_jit():
    def autocovariance(correlation):
        return jd.maxent(seasons(MEANS, correlation), 9).autocov(1)[0, 0]

    close(jax.jit(jax.grad(autocovariance))(0.6), STDS @ np.roll(STDS, 1) / 4, 1e-7)


@pytest.mark.slow
def test_a_lag_keeps_the_nodes_of_the_season_before():
    coefs = np.c_[0.4 * STDS / np.roll(STDS, 1), 0.1 * STDS / np.roll(STDS, 2)]
    intercept = MEANS - coefs[:, 0] * np.roll(MEANS, 1) - coefs[:, 1] * np.roll(MEANS, 2)
    # The Yule-Walker equations of the standardized series give it a variance of one with this share of news.
    cov = (1 - 0.4 * 0.4 / 0.9 - 0.1 * (0.4 * 0.4 / 0.9 + 0.1)) * STDS**2
    chain = jd.maxent(
        jd.SwitchingVAR(regimes=CYCLE, coefs=coefs[..., None, None], cov=cov, intercept=intercept), 9
    )
    mean, std, _ = by_season(chain)
    close(mean, MEANS, 1e-9), close(std, STDS, 1e-9)
    close(chain.expect(chain.states[:, 1]), chain.states[:, 0], 1e-12)


@pytest.mark.parametrize("coefs", [0, [0.5, 0.2]])
@pytest.mark.parametrize("cov", [COV, COV[0]])
def test_numbers_for_the_coefficients_of_two_variables_are_blamed(coefs, cov):
    with pytest.raises(ValueError, match=r"^coefs has shape .* cov has 2 variables: pass \(2, 2\)"):
        jd.SwitchingVAR(regimes=P, coefs=coefs, cov=cov)


# --- A shock for each regime ---


def skewness(weights, values):
    weights = weights / weights.sum()
    gaps = values - (weights * values).sum()
    return (weights * gaps**3).sum() / (weights * gaps**2).sum() ** 1.5


@pytest.mark.slow
def test_skewness_that_changes_with_the_cycle():
    matrix = np.array([[0.9, 0.1], [0.3, 0.7]])
    shocks = [
        jd.GaussianMixture(weights=[0.1, 0.9], means=[0.18, -0.02], stds=[0.25, 0.07]),
        jd.GaussianMixture(weights=[0.15, 0.85], means=[-0.2, 0.0353], stds=[0.3, 0.06]),
    ]
    chain = jd.maxent(jd.SwitchingVAR(regimes=matrix, coefs=0.98, shock=shocks))
    P, (x, regime), law = np.asarray(chain.P), np.asarray(chain.states).T, np.asarray(chain.stationary())
    assert chain.n_states < 400

    # Each power of `x`, jointly with the regime, solves a linear system in the lower powers.
    raw = np.array(
        [
            [1, s.mean, s.std**2 + s.mean**2, s.skewness * s.std**3 + 3 * s.mean * s.std**2 + s.mean**3]
            for s in shocks
        ]
    )
    joint = [np.array([0.75, 0.25])]
    for k in (1, 2, 3):
        added = sum(math.comb(k, j) * 0.98**j * raw[:, k - j] * (joint[j] @ matrix) for j in range(k))
        joint.append(np.linalg.solve(np.eye(2) - 0.98**k * matrix.T, added))
    _, m1, m2, m3 = joint / joint[0]
    true = (m3 - 3 * m1 * m2 + 2 * m1**3) / (m2 - m1**2) ** 1.5
    close([skewness(law * (regime == r), x) for r in (0, 1)], true, rtol=0.03)
    by_move = [skewness(law[:, None] * P * (regime == r), x - 0.98 * x[:, None]) for r in (0, 1)]
    close(by_move, [shock.skewness for shock in shocks], rtol=0.01)


def test_normal_shocks_by_regime_are_a_covariance_and_an_intercept():
    common = {"regimes": [[0.9, 0.1], [0.3, 0.7]], "coefs": 0.5}
    process = jd.SwitchingVAR(**common, shock=[jd.Normal(std=1, mean=1), jd.Normal(std=2, mean=-1)])
    close(
        jd.maxent(process, 15).P,
        jd.maxent(jd.SwitchingVAR(**common, cov=[1, 4], intercept=[1, -1]), 15).P,
        1e-12,
    )
    for options, words in (({}, "exactly one"), ({"shock": [jd.Normal(std=1)] * 3}, "each of the 2 regimes")):
        with pytest.raises(ValueError, match=words):
            jd.SwitchingVAR(**common, **options)
