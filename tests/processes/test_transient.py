"""Variables with no memory, which are drawn on the moves of a chain of the others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import arrays, close, differences, quiet
from investor import TRUTH, answers_on_moves, investors_var

import jaxdisc as jd


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({"n": (21, 5)}, 0.008),
        ({"max_states": 400}, 0.004),
        pytest.param({"grid": "fitted", "max_states": 100}, 0.025, marks=pytest.mark.slow),
        pytest.param({"grid": "cloud", "max_states": 512}, 0.035, marks=pytest.mark.slow),
    ],
)
def test_the_investor_needs_no_state_for_the_return(options, most):
    states, moves = investors_var().split("return")
    assert states.names == ("yield", "rate")
    with quiet():
        chain = jd.maxent(states, **options)
    close(answers_on_moves(chain, *moves.on(chain)), TRUTH, rtol=most)


def with_lags():
    """Variables 0 and 2 have no memory, and variable 1 has two lags."""
    coefs = np.zeros((2, 3, 3))
    coefs[:, :, 1] = [[0.3, 0.5, -0.2], [0.1, 0.2, 0.4]]
    root = np.array([[1, 0, 0], [0.5, 1, 0], [-0.3, 0.4, 0.6]])
    return jd.VAR(coefs=coefs, cov=root @ root.T, mean=[1, 2, 3])


@pytest.mark.parametrize(
    ("options", "most"),
    [({"n": 9}, 1e-12), pytest.param({"grid": "cloud", "max_states": 512}, 0.02, marks=pytest.mark.slow)],
)
def test_the_moves_have_the_moments_of_the_whole_var(options, most):
    process = with_lags()
    states, moves = process.split([2, 0])
    chain = jd.maxent(states, **options)
    values, weights = map(np.asarray, moves.on(chain, n=2))
    (P, x), true = arrays(chain), process.population()
    assert values.shape == (*P.shape, 4, 2)
    joint = np.asarray(chain.stationary())[:, None, None] * P[..., None] * weights
    gaps = values - [3, 1]
    close(np.einsum("ijm,ijmk->k", joint, gaps), 0, 1e-9)
    close(
        np.einsum("ijm,ijmk,ijml->kl", joint, gaps, gaps), np.asarray(true.cov)[np.ix_([2, 0], [2, 0])], most
    )
    close(np.einsum("ijm,ijmk,j->k", joint, gaps, x[:, 0] - 2), np.asarray(true.cov)[[2, 0], 1], most)
    close(np.einsum("ijm,ijmk,i->k", joint, gaps, x[:, 0] - 2), np.asarray(true.autocov)[[2, 0], 1], most)


def mean_gross_return(t):
    process = jd.VAR(coefs=jnp.array([[t[2], t[0]], [0, 0.8]]), cov=0.01 * jnp.array([[1, t[1]], [t[1], 1]]))
    states, moves = process.split(0)
    chain = jd.maxent(states, 15)
    values, weights = moves.on(chain, 7)
    return chain.stationary() @ (chain.P * (jnp.exp(values) @ weights)).sum(1)


@pytest.mark.slow
def test_under_jit_vmap_and_grad():
    def true(t):
        return np.exp((0.01 + t[0] ** 2 * 0.01 / 0.36) / 2)

    batch = np.array([[0.5, -0.9, 0], [0.2, 0.3, 0], [0.5, 0, 0.1]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(mean_gross_return)))(batch)
    close(values[:2], [true(t) for t in batch[:2]], 1e-6)
    close(slopes[0, :2], differences(true, batch[0])[:2], 1e-5)
    assert np.isnan(values[2]) and abs(slopes[0, 2]) > 1e100


def test_a_fit_leaves_the_lags_out():
    data = np.random.default_rng(0).normal(size=(80, 3)).cumsum(0) % 3
    found = jd.VAR.fit(data, 2, transient=1)
    regressors = np.c_[np.ones(78), data[1:-1, ::2], data[:-2, ::2]]
    slopes = np.linalg.lstsq(regressors, data[2:])[0]
    residuals = data[2:] - regressors @ slopes
    close(np.hstack(found.coefs[:, :, ::2]), slopes[1:].T, 1e-12)
    close(found.cov, residuals.T @ residuals / 73, 1e-12)
    assert found.split(1)[0].coefs.shape == (2, 2, 2)


def test_what_cannot_be_split_or_tabulated_is_named(monkeypatch):
    process = investors_var()
    with pytest.raises(ValueError, match="yield has memory.*coefficient 0.98.*transient="):
        process.split("yield")
    for transient in ("price", 3, [], [0, 0], [0, 1, 2]):
        with pytest.raises(ValueError, match="transient="):
            process.split(transient)
    states, moves = process.split(0)
    with pytest.raises(ValueError, match="the moves need yield, rate"):
        moves.on(jd.maxent(jd.AR1(rho=0.5, sigma=1), 3))
    monkeypatch.setattr(jd.limits, "dense_bytes", 24 * 400)
    with pytest.raises(ValueError, match="At n=3, 20 states would fit"), quiet():
        moves.on(jd.maxent(states, 5))
