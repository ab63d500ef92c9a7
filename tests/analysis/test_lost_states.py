"""Filters on chains with zeros, against the forward and backward recursions in SciPy's logarithms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from scipy.special import logsumexp

import jaxdisc as jd
from jaxdisc.base import thresholds

DATA = np.repeat([0.0, 1, 0], [5, 20, 40])


def noise(y, x):
    return jax.scipy.stats.norm.logpdf(y, x, 0.1)


@np.errstate(divide="ignore")
def by_scipy(P, data, initial):
    """The log-likelihood, and the filtered and smoothed laws."""
    logs, densities = np.log(P), np.asarray(noise(data[:, None], np.arange(len(P), dtype=float)[None]))
    forward, backward = [np.log(initial) + densities[0]], [np.zeros(len(P))]
    for later, earlier in zip(densities[1:], densities[:0:-1], strict=True):
        forward.append(logsumexp(forward[-1][:, None] + logs, 0) + later)
        backward.insert(0, logsumexp(logs + earlier + backward[0], 1))
    total = logsumexp(forward[-1])
    return (
        total,
        np.exp(forward - logsumexp(forward, 1, keepdims=True)),
        np.exp(np.add(forward, backward) - total),
    )


def breaking(p):
    return jd.Chain.from_matrix(jnp.array([[1 - p, p], [0, 1]]), [0, 1])


@pytest.mark.device
def test_a_state_that_underflows_comes_back():
    found = jd.filter_states(breaking(0.01), noise, DATA, initial=[1, 0])
    close(found.log_likelihood, -910.71, 0.005)
    close(found.probabilities[-1], [1, 0], 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_three_states_at_three_depths(dtype):
    P, initial = np.array([[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]]), np.array([1.0, 0, 0])
    data = np.repeat([0.0, 2, 1, 0, 2], [3, 20, 30, 90, 3])
    total, filtered, smoothed = by_scipy(P, data, initial)
    chain, allowed = jd.Chain.from_matrix(P.astype(dtype)), (2e-11 if dtype is np.float64 else 1e-3)
    close(jd.filter_states(chain, noise, data, initial=initial).probabilities, filtered, allowed)
    found = jax.jit(lambda chain: jd.smooth_states(chain, noise, data, initial=initial))(chain)
    close(found.log_likelihood, total, rtol=allowed / 1000)
    close(found.probabilities, smoothed, allowed)


@pytest.mark.slow
def test_a_batch_and_its_gradients_where_only_one_member_underflows():
    def value(p, data):
        return jd.log_likelihood(breaking(p), noise, data, initial=[1, 0])

    batch = np.stack([DATA, np.sort(DATA)])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value), (None, 0)))(0.01, batch)
    close(values, [by_scipy(np.array([[0.99, 0.01], [0, 1]]), x, [1, 0])[0] for x in batch], rtol=1e-12)
    close(slopes, [-64 / 0.99, 100 - 44 / 0.99], rtol=1e-9)


def test_the_derivative_in_a_probability_of_zero():
    data = np.array([0.5, 0.5, 0.51])
    slope = jax.jit(jax.grad(lambda p: jd.log_likelihood(breaking(p), noise, data, initial=[1, 0])))(0.0)
    # The chain may break before either of the last two periods, which makes the last observation e times likelier.
    close(slope, 2 * np.e - 2, rtol=1e-12)


def test_a_large_chain_warns_in_place_of_the_second_pass(monkeypatch):
    monkeypatch.setattr(thresholds, "DENSE", 1)
    with pytest.warns(jd.ConvergenceWarning, match="underflowed"):
        jd.log_likelihood(breaking(0.01), noise, DATA, initial=[1, 0])
    assert np.isnan(jax.jit(lambda p: jd.log_likelihood(breaking(p), noise, DATA, initial=[1, 0]))(0.01))


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_only_shift_a_likelihood(unit):
    data = np.random.default_rng(0).normal(size=65)

    def value(u):
        chain = jd.maxent(jd.AR1(rho=0.8, sigma=0.5 * u, mean=u), 21)
        return jd.log_likelihood(chain, lambda y, x: jax.scipy.stats.norm.logpdf(y, x, u), u * data)

    close(value(unit) + 65 * np.log(unit), value(1.0), rtol=1e-11)
