"""VARs whose parameters switch, or depend on age."""

import warnings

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


def test_a_regime_may_be_explosive_if_the_whole_is_stable():
    process = jd.SwitchingVAR(
        regimes=[[0.95, 0.05], [0.4, 0.6]], coefs=[0.7, 1.02], cov=[1, 2], intercept=[0.3, -1]
    )
    agree(jd.maxent(process, 201), process, 1e-5)
    with pytest.raises(ValueError, match="second moments grow by a factor of 1.1"):
        jd.SwitchingVAR(regimes=P, coefs=[0, 1.2], cov=1)


@pytest.mark.parametrize("order", [0, 1, 2])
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


def test_a_fixed_effect_beside_an_ar1_in_reports_and_in_vfi_toolkits_layout():
    process = jd.LifeCycleVAR(
        ages=4, coefs=np.diag([1, 0.9]), cov=np.diag([0, 0.02]), initial=np.diag([0.1, 0])
    )
    report = jd.accuracy(chain := jd.maxent(process, 9), process)
    assert report.error < 1e-12
    assert report.distribution_error < 0.01
    saved = vfi(chain)
    assert (saved["z_grid_J"].shape, saved["pi_z_J"].shape) == ((81, 2, 4), (81, 81, 4))
