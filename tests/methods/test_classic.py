import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from helpers import (
    MIXTURE,
    OPTIMIZED,
    PUBLISHED,
    arrays,
    close,
    cov_error,
    named_var,
    shock_moments,
    table_b1_biases,
    var_shock_errors,
)
from scipy import integrate, special, stats

import jaxdisc as jd
from jaxdisc.base import quadrature

KOPECKY_SUEN = PUBLISHED["kopecky_suen_tables_2_and_5"]


@pytest.mark.parametrize("n", ["2", "5", "10"])
def test_kopecky_suen_tables(n):
    process = jd.AR1(**KOPECKY_SUEN["process"])
    for label, expected in KOPECKY_SUEN[n].items():
        method, *options = label.split()
        chain = getattr(jd, method)(process, int(n), **dict(option.split("=") for option in options))
        (P, x), law = arrays(chain), np.asarray(chain.stationary())
        conditional = law @ (P * (x.T - P @ x) ** 2).sum(1)
        found = [
            np.sqrt(conditional) / process.sigma,
            np.sqrt(law @ x[:, 0] ** 2) / process.unconditional_std,
        ]
        close(found, expected, KOPECKY_SUEN["tolerance"])


@pytest.mark.parametrize(("p", "q"), [(0.9, 0.7), (0.2, 0.35)])
def test_kopecky_suen_table_1(p, q):
    n, psi, s = 10, 1.7, (1 - q) / (2 - p - q)
    chain = jd.rouwenhorst_asymmetric(n, p=p, q=q, half_width=psi)
    P, y, i = np.asarray(chain.P), np.asarray(chain.states), np.arange(1, n + 1)
    close(P @ y, (q - p) * psi + (p + q - 1) * y, 1e-14)
    close(
        P @ y**2 - (P @ y) ** 2,
        4 * psi**2 / (n - 1) ** 2 * ((n - i) * (1 - p) * p + (i - 1) * q * (1 - q)),
        1e-14,
    )
    close(chain.stationary(), stats.binom.pmf(i - 1, n - 1, 1 - s), rtol=1e-12)
    close(chain.mean(), (q - p) * psi / (2 - p - q), 1e-14)
    close(chain.cov() + chain.mean() ** 2, psi**2 * (1 - 4 * s * (1 - s) + 4 * s * (1 - s) / (n - 1)), 1e-14)
    close(chain.autocov(1) / chain.cov(), p + q - 1, 1e-14)


def test_rouwenhorst_is_stable_at_1001_points_and_negative_rho():
    build = jax.jit(lambda process: jd.rouwenhorst(process, 1001), compiler_options=OPTIMIZED)
    chain = build(jd.AR1(rho=-0.98, sigma=1))
    close(shock_moments(chain, -0.98 * np.asarray(chain.states), 1).T, [[0, 1]] * 1001, 1e-10)
    close(chain.stationary(), stats.binom.pmf(np.arange(1001), 1000, 0.5), 1e-307, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:The API of")
@pytest.mark.parametrize("method", ["tauchen", "rouwenhorst"])
def test_agrees_with_quantecon(method):
    markov = pytest.importorskip("quantecon").markov
    for n, rho in itertools.product([5, 10], [-0.5, 0, 0.95]):
        theirs, ours = (
            getattr(markov, method)(n, rho, 0.3, 1.0),
            getattr(jd, method)(jd.AR1(rho=rho, sigma=0.3, intercept=1), n),
        )
        close(ours.P, theirs.P, 1e-11)
        close(ours.states, theirs.state_values, 1e-11)


def test_tauchen_keeps_both_tails():
    chain = jd.tauchen(jd.AR1(rho=0.999, sigma=0.01), 7)
    x = np.asarray(chain.states)
    close(chain.P[3, 4], float(mpmath.ncdf(-x[4] / 2 / 0.01)), rtol=1e-11)
    assert 1e-29 < chain.P[3, 4] < 1e-28
    close(chain.P, chain.P[::-1, ::-1], rtol=1e-11)
    single = jd.tauchen(jd.AR1(rho=np.float32(0.995), sigma=1), 5)
    close(np.diag(single.P, 1), np.diag(jd.tauchen(jd.AR1(rho=0.995, sigma=1), 5).P, 1), rtol=1e-3)


def test_tauchen_rows_sum_to_one_when_a_mean_falls_on_an_edge():
    def row_sums(rho, span):
        return jd.tauchen(jd.AR1(rho=rho, sigma=1), 21, span=span).P.sum(1)

    sweep = jax.jit(jax.vmap(row_sums, (None, 0)), compiler_options=OPTIMIZED)
    for rho in (0.5, 0.9, 0.95):
        close(sweep(rho, np.linspace(1, 6, 200)), 1, 1e-14)


def test_tauchen_can_match_the_variance():
    for rho in (0, 0.9, 0.9999):
        close(jd.tauchen(jd.AR1(rho=rho, unconditional_std=2), 5, span="variance").cov(), 4, rtol=1e-9)
    with pytest.raises(ValueError, match="underflow"):
        jd.tauchen(jd.AR1(rho=0.9999999, sigma=1), 5, span="variance")


def test_tauchen_takes_a_mixture():
    P, x = arrays(jd.tauchen(jd.AR(coefs=[0.4], shock=jd.GaussianMixture(**MIXTURE)), 7))
    edges = np.r_[-np.inf, (x[1:, 0] + x[:-1, 0]) / 2, np.inf] - 0.4 * x
    close(
        P,
        np.diff(stats.norm.cdf(edges[..., None], MIXTURE["means"], MIXTURE["stds"]) @ MIXTURE["weights"]),
        1e-14,
    )


@pytest.mark.parametrize("n", ["9", "15"])
def test_gospodinov_lkhagvasuren_table_1(n):
    table, process = PUBLISHED["gospodinov_lkhagvasuren_table_1"], named_var("gospodinov_lkhagvasuren")
    close(
        table_b1_biases(jd.tauchen(process, int(n), span="floden"), process)[[0, 1, 3, 4]],
        table[n],
        table["tolerance"],
    )


@pytest.mark.parametrize(("n", "label"), list(itertools.product(["5", "9"], ["GL0", "GL"])))
def test_table_b1(n, label):
    table, process = PUBLISHED["farmer_toda_table_b1"], named_var("gospodinov_lkhagvasuren")
    chain = jd.gospodinov_lkhagvasuren(process, int(n), tune=label == "GL")
    close(np.log10(np.abs(table_b1_biases(chain, process))), table[n][label], table["tolerance"])


def test_gl_tuning_is_exact_with_three_correlated_variables():
    process = jd.VAR(coefs=[[0.7, 0.1, 0], [0.1, 0.6, 0.1], [0, -0.1, 0.8]], cov=0.3 + 0.7 * np.eye(3))
    chain = jd.gospodinov_lkhagvasuren(process, 9)
    assert np.asarray(chain.stationary()) @ (var_shock_errors(chain, process) < 1e-11) > 0.97


def test_gl_skewness_and_kurtosis():
    process = jd.AR1(rho=0.95, sigma=1)
    for skewness, kurtosis in ((0.5, 3), (-0.5, 3), (0, 6)):
        chain = jd.gospodinov_lkhagvasuren(process, 61, skewness=skewness, kurtosis=kurtosis)
        found = shock_moments(chain, 0.95 * np.asarray(chain.states), 1, 4) @ np.asarray(chain.stationary())
        close(found[:2], [0, 1], 1e-8)
        close(found[2:], [skewness, kurtosis], 1e-8, rtol=0.1)
    with pytest.raises(ValueError, match="skewness=2 is out of reach"):
        jd.gospodinov_lkhagvasuren(process, 61, skewness=2)


@pytest.mark.parametrize("size", [2, 3])
def test_terry_knotek_against_scipy(size):
    cov, coefs = 0.6 + 0.4 * np.eye(size), 0.05 + 0.6 * np.eye(size)
    P, x = arrays(jd.terry_knotek(jd.VAR(coefs=coefs, cov=cov), 3))
    edges = np.r_[-np.inf, x.min() / 2, x.max() / 2, np.inf]
    close(P.sum(1), 1, 1e-14)
    # Equally correlated shocks share one factor, so a box's probability is a single integral.
    common, weights = np.polynomial.hermite_e.hermegauss(150)
    for row in (0, 5):
        cells = np.diff(
            stats.norm.cdf(edges[:, None, None], (coefs @ x[row])[:, None] + 0.6**0.5 * common, 0.4**0.5),
            axis=0,
        )
        boxes = [cells[box, range(size)].prod(0) @ weights for box in map(list, np.ndindex((3,) * size))]
        close(P[row], np.array(boxes) / weights.sum(), 1e-9)


def test_tauchen_hussey_for_a_var_is_accurate_when_not_persistent():
    process = named_var("consumption_dividends")
    for base in ("conditional", "unconditional", "floden"):
        assert cov_error(jd.tauchen_hussey(process, 9, base=base), process) < 1e-4


def test_quadrature_rules_hold_to_200_points():
    for rule, reference in (
        (quadrature.gauss_hermite, special.roots_hermitenorm),
        (quadrature.gauss_legendre, special.roots_legendre),
    ):
        (points, log_weights, *_), (nodes, weights) = (
            jax.jit(rule, static_argnums=(0, 1))(200, jnp.float64),
            reference(200),
        )
        close(points, nodes, 1e-12)
        close(np.exp(log_weights), weights / weights.sum(), rtol=1e-9)
    for n in (6, 7):
        points, log_weights, *_ = jax.jit(quadrature.clenshaw_curtis, static_argnums=(0, 1))(n, jnp.float64)
        close(np.exp(log_weights) @ np.vander(points, 6, increasing=True), [1, 0, 1 / 3, 0, 1 / 5, 0], 1e-15)


@pytest.mark.parametrize("rho", [-0.7, 0, 0.5, 0.9999])
def test_adda_cooper_against_adaptive_quadrature(rho):
    edges, spread = np.clip(stats.norm.ppf(np.linspace(0, 1, 11)), -9, 9), np.sqrt(1 - rho**2)

    def row(i):
        def moves(u):
            return 10 * stats.norm.pdf(u) * np.diff(special.ndtr((edges - rho * u) / spread))

        return integrate.quad_vec(moves, edges[i], edges[i + 1], epsabs=1e-13, epsrel=1e-13)[0]

    close(
        jd.adda_cooper(jd.AR1(rho=rho, sigma=1), 10).P[np.array([0, 3, 5])],
        [row(i) for i in (0, 3, 5)],
        1e-10,
    )
