import jax
import numpy as np
import pytest
from helpers import MIXTURE, PUBLISHED, close, named_var
from scipy import special, stats
from scipy.interpolate import BarycentricInterpolator

import jaxdisc as jd
from jaxdisc.models import LucasTree, RareDisasters

TREE = LucasTree(beta=0.95, gamma=2)
# The working paper's Table 11, column FTT-ES: the mean and the largest log10 error, at each rho.
RHOS = (0.49, 0.6, 0.7, 0.8, 0.9, 0.95)
EVEN_GRID = {
    9: ([-6.053, -5.771, -5.485, -5.037, -4.197, -2.949], [-5.479, -5.196, -4.913, -4.454, -3.511, -2.374]),
    15: ([-7.049, -6.803, -6.566, -6.167, -5.417, -4.035], [-6.445, -6.196, -5.961, -5.545, -4.681, -3.318]),
    21: ([-8.124, -7.902, -7.680, -7.345, -6.615, -4.952], [-7.494, -7.274, -7.049, -6.670, -5.778, -4.253]),
}


def growth(rho):
    return jd.AR1(rho=rho, unconditional_std=0.029, mean=0.018)


def burnside(rho, x):
    responses = (1 - rho ** np.arange(1, 5000)) / (1 - rho)
    logs = np.cumsum(np.log(0.95) - 0.018 + 0.029**2 * (1 - rho**2) * responses**2 / 2)
    return np.exp(logs - rho * responses * (x[:, None] - 0.018)).sum(1)


def log_errors(chain, rho):
    n = chain.n_states
    half = 0.029 * min(stats.norm.ppf(1 - 0.5 / n), np.sqrt(1 - rho**2) * special.roots_hermitenorm(n)[0][-1])
    x = 0.018 + np.linspace(-half, half, 1001)
    errors = np.abs(
        BarycentricInterpolator(chain.states, TREE.price_dividend(chain))(x) / burnside(rho, x) - 1
    )
    return np.log10(np.maximum(errors, 1e-16)).mean(), np.log10(errors.max())


def test_table_11():
    table = PUBLISHED["working_paper_table_11"]
    for rho, entries in table["9"].items():
        for method, expected in entries.items():
            options = {"grid": "even", "prior_floor": 1e-8} if method == "maxent" else {}
            close(
                log_errors(getattr(jd, method)(growth(float(rho)), 9, **options), float(rho)),
                expected,
                table["tolerance"],
            )


@pytest.mark.parametrize("n", EVEN_GRID)
def test_the_default_grid_beats_the_papers(n):
    for rho, *paper in zip(RHOS, *EVEN_GRID[n], strict=True):
        assert (np.array(log_errors(jd.maxent(growth(rho), n), rho)) <= paper).all(), rho
        if rho <= 0.7:
            assert (np.array(log_errors(jd.maxent(growth(rho), n, moments=4), rho)) + 2 <= paper).all(), rho


def test_closed_form_and_projection_for_an_ar1():
    x = np.linspace(-0.05, 0.08, 7)
    close(TREE.closed_form(growth(0.9), x, terms=250), burnside(0.9, x), rtol=1e-12)
    close(TREE.projection(growth(0.7), x), burnside(0.7, x), rtol=1e-9)


def test_a_mixture_shock_against_its_closed_form():
    process, x = (
        jd.AR(coefs=[0.4], shock=jd.GaussianMixture(**MIXTURE), mean=0.05),
        np.linspace(-0.1, 0.15, 5),
    )
    truth = TREE.closed_form(process, x)
    close(TREE.price_dividend(jd.maxent(process, 21, moments=4), at=x), truth, rtol=1e-5)
    close(TREE.projection(process, x, n=13), truth, rtol=1e-9)


def test_a_large_var_between_its_nodes():
    process, tree = named_var("consumption_dividends"), LucasTree(beta=0.95, gamma=2, dividend=1)
    at = np.array([[0.02, 0.0], [-0.02, 0.15]])
    close(
        tree.price_dividend(jd.tauchen_hussey(process, 25), at=at), tree.closed_form(process, at), rtol=1e-9
    )


def test_an_infinite_price_is_an_error():
    tree = LucasTree(beta=0.999, gamma=0.5)
    for price in (
        lambda: tree.price_dividend(jd.maxent(growth(0.5), 9)),
        lambda: tree.closed_form(growth(0.5), 0),
    ):
        with pytest.raises(ValueError, match="price is infinite"):
            price()
    assert np.isnan(jax.jit(tree.price_dividend)(jd.maxent(growth(0.5), 9))).all()


def test_rare_disasters_against_the_closed_form():
    model, process, at = RareDisasters(), jd.Resilience(), np.array([0.0, 0.09, 0.12])
    close(model.price_dividend(jd.maxent(process, 15), at=at), model.closed_form(process, at), rtol=1e-10)
    close(
        model.closed_form(process, process.center),
        1 / (1 - np.exp(-0.1407) * (1 + 0.0363 * (0.66**-3 - 1))),
        1e-12,
    )
