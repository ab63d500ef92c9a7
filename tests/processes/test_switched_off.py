"""A shock can be switched off, by its size or by a single point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import VOLATILITY, close

import jaxdisc as jd


def test_a_process_without_a_shock_stays_at_its_mean():
    still = jd.VAR(coefs=[[0.5, 0.1], [0, 0.3]], cov=np.zeros((2, 2)), mean=[2, 2])
    for process, method in (
        (jd.AR1(rho=0.9, sigma=0, mean=2), jd.maxent),
        (still, jd.maxent),
        (still, jd.tauchen),
    ):
        chain = method(process, 9)
        close(chain.states, 2)
        assert jd.accuracy(chain, process).error < 1e-14
    slope = jax.grad(lambda sigma: jd.rouwenhorst(jd.AR1(rho=0.6, sigma=sigma), 2).states[1])(0.0)
    close(slope, 1.25, 1e-15)
    constant = jd.maxent(jd.StochasticVolatility(**VOLATILITY | {"vol_sigma": 0}), 9)
    close(constant.cov(), np.diag([0.007**2 / (1 - 0.95**2), 0]), 1e-15)


def test_one_point():
    process = jd.AR1(rho=0.9, sigma=1, mean=3)
    for method in (jd.maxent, jd.tauchen, jd.rouwenhorst, jd.adda_cooper):
        chain = method(process, 1)
        close([chain.states, chain.P[0], chain.stationary()], [[3], [1], [1]])
    close(jd.maxent(jd.LifeCycleAR1(ages=3, rho=1, sigma=1, drift=2), 1).states, [[0, 0], [2, 1], [4, 2]])
    half = jd.maxent(jd.VAR(coefs=np.diag([0.6, 0.5]), cov=np.eye(2)), (5, 1))
    close(half.cov(), np.diag([1 / 0.64, 0]), 1e-12)


@pytest.mark.parametrize("method", [jd.maxent, jd.rouwenhorst, jd.tauchen])
@pytest.mark.slow
def test_retirement(method):
    def profile(t):
        process = jd.LifeCycleAR1(ages=6, rho=t[0], sigma=t[1:])
        ages = process.by_age(method(process, 7))
        return ages.variance[-1], ages

    (_, ages), gradient = jax.jit(jax.value_and_grad(profile, has_aux=True))(
        jnp.array([1, 0.1, 0.1, 0.1, 0, 0])
    )
    close(ages.P[3:], [np.eye(7)] * 2, 1e-14)
    close(ages.variance[3:], ages.variance[3], 1e-15)
    assert np.isfinite(gradient).all()
    if method is not jd.tauchen:
        close(ages.variance, [0, 0.01, 0.02, 0.03, 0.03, 0.03], 1e-13)
        close(gradient, [0.18, 0.2, 0.2, 0.2, 0, 0], 1e-10)
