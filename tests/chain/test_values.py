"""Present values, the nested stationary law, and paths that read only the rows that they visit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, true_cov

import jaxdisc as jd

COEFS = np.array([[0.95, 0, 0], [0.1, 0.8, 0], [0, 0.2, 0.4]])
PROCESS = jd.VAR(coefs=COEFS, cov=np.eye(3))
SMALL = jd.Chain.from_matrix([[0.9, 0.1], [0.3, 0.7]])


@pytest.fixture(scope="module")
def large():
    return jd.maxent(PROCESS, 29)


@pytest.mark.device
def test_linear_and_quadratic_payoffs_have_their_closed_forms(large):
    x, beta = np.asarray(large.states), 0.99
    close(large.present_value(x, beta), x @ np.linalg.inv(np.eye(3) - beta * COEFS).T, 1e-8)
    # The value of `x' x` is `x' W x` and a constant, with `W = I + beta A' W A`.
    weights = true_cov(jd.VAR(coefs=beta**0.5 * COEFS.T, cov=np.eye(3)))
    true = (x @ weights * x).sum(1) + beta / (1 - beta) * np.trace(weights)
    close(large.present_value((x**2).sum(1), beta), true, rtol=1e-9)


def test_the_nested_law_has_the_true_covariance(large):
    law = large.stationary()
    close(large.push(law), law, 1e-15)
    close(large.cov(), true_cov(PROCESS), 1e-8)


def test_a_discount_for_each_state_may_pass_one():
    discount, payoff = np.array([0.8, 1.2]), np.array([1.0, -2.0])
    true = np.linalg.solve(np.eye(2) - discount[:, None] * np.asarray(SMALL.P), payoff)
    close(SMALL.present_value(payoff, discount), true, 1e-12)


@pytest.mark.parametrize("discount", [1, 1.01, -1.5, [1.0, 1.0], [0.9, 1.4], [1.3, 1.5]])
def test_a_sum_that_diverges_is_an_error_or_nan(discount):
    with pytest.raises(ValueError, match="diverges"):
        SMALL.present_value([1.0, -2.0], discount)
    assert jnp.isnan(jax.jit(SMALL.present_value)(jnp.ones(2), jnp.asarray(discount, float))).all()


def test_bad_payoffs_and_discounts_are_named():
    with pytest.raises(ValueError, match="discount has shape"):
        SMALL.present_value([1, 2], [0.9] * 3)
    with pytest.raises(ValueError, match="payoff"):
        SMALL.present_value([1, np.nan], 0.9)


def test_the_derivative_is_the_closed_forms():
    chain = jd.Chain.product(*(jd.rouwenhorst(jd.AR1(rho=rho, sigma=1), 25) for rho in (0.9, 0.5)))

    def value(beta):
        return chain.present_value(chain.states.sum(1), beta)[0]

    slopes = np.array([0.9, 0.5]) / (1 - 0.95 * np.array([0.9, 0.5])) ** 2
    close(jax.jit(jax.grad(value))(0.95), np.asarray(chain.states[0]) @ slopes, rtol=1e-10)


def test_a_short_path_is_the_start_of_a_long_one(large):
    key = jax.random.key(1)
    short, long = (large.simulate(key, steps, start=7) for steps in (37, 70_000))
    assert short.shape == (37, 3) and large.simulate_indices(key, 5, paths=3).shape == (3, 5)
    close(short, long[:37])
