"""Present values entry by entry: in the tails, on both sides of the switch to products, and with absorbing states."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, single_precision

import jaxdisc as jd

SIDES = [600, 601]


def exponential_values(n, rho, power, discount):
    """The value of `exp(power x)` on Rouwenhorst's chain, whose state is a sum of independent two-state chains."""
    half_gap = power * 0.1 / np.sqrt((1 - rho**2) * (n - 1))
    high, periods = np.arange(n)[:, None], np.arange(1500)[None]
    up, down = (np.log(np.cosh(half_gap) + sign * rho**periods * np.sinh(half_gap)) for sign in (1, -1))
    return (discount**periods * np.exp(high * up + (n - 1 - high) * down)).sum(1)


@pytest.mark.parametrize("n", SIDES)
@pytest.mark.device
def test_marginal_utility_is_valued_in_every_state(n):
    chain = jd.rouwenhorst(jd.AR1(rho=0.99, sigma=0.1), n)
    close(
        chain.present_value(jnp.exp(-4 * chain.states), 0.96),
        exponential_values(n, 0.99, -4, 0.96),
        rtol=1e-9,
    )


@pytest.mark.parametrize("n", SIDES)
@pytest.mark.slow
def test_the_same_in_float32(n):
    with single_precision():
        chain = jd.rouwenhorst(jd.AR1(rho=0.99, sigma=0.1), n)
        close(
            chain.present_value(jnp.exp(-chain.states), 0.96),
            exponential_values(n, 0.99, -1, 0.96),
            rtol=5e-4,
        )


@pytest.mark.parametrize("shape", [(600,), (601,), (301, 9)])
@pytest.mark.slow
def test_a_central_value_and_its_derivatives_are_not_swamped_by_the_tails(shape):
    chain = jd.Chain.product(*[jd.rouwenhorst(jd.AR1(rho=0.99, sigma=0.1), n) for n in shape])
    payoff, middle = jnp.exp(-4 * chain.states[:, 0]), shape[0] // 2

    def value(discount):
        return chain.present_value(payoff, discount).reshape(shape[0], -1)[middle, 0]

    true = [exponential_values(shape[0], 0.99, -4, 0.96 + h)[middle] for h in (-1e-6, 0, 1e-6)]
    close(value(0.96), true[1], rtol=1e-9)
    for mode in (jax.grad, jax.jacfwd):
        close(jax.jit(mode(value))(0.96), (true[2] - true[0]) / 2e-6, rtol=1e-7)


@pytest.mark.slow
def test_a_life_cycle_and_a_lucas_tree_agree_with_plain_sums():
    life = jd.rouwenhorst(jd.LifeCycleAR1(ages=40, rho=1, sigma=0.3), 41)
    payoff, P = np.exp(-4 * np.asarray(life.states[:, 0])), np.asarray(life.P)
    total = term = payoff
    for _ in range(600):
        term = 0.8 * P @ term
        total = total + term
    close(life.present_value(payoff, 0.8), total, rtol=1e-9)
    growth, tree = jd.AR1(rho=0.8, sigma=0.015, mean=0.02), jd.models.LucasTree(beta=0.9, gamma=6)
    close(tree.price_dividend(jd.rouwenhorst(growth, 1201))[600], tree.closed_form(growth, 0.02), rtol=1e-4)


def walk(n):
    """A fair walk on `n` states that stops at either end."""
    P = (np.eye(n, k=1) + np.eye(n, k=-1)) / 2
    P[[0, -1]] = np.eye(n)[[0, -1]]
    return jd.Chain.from_matrix(P)


@pytest.mark.parametrize("n", [5, *(pytest.param(n, marks=pytest.mark.slow) for n in SIDES)])
def test_hitting_times_and_chances_of_absorption(n):
    chain, k = walk(n), np.arange(n)
    is_inside = (k > 0) & (k < n - 1)
    close(chain.present_value(is_inside.tolist(), 1), k * (n - 1 - k), rtol=1e-8)
    close(chain.present_value(k == n - 1, is_inside), k / (n - 1), rtol=1e-8)
    with pytest.raises(ValueError, match="diverges"):
        chain.present_value(k - 1, 1)


def test_a_hitting_time_has_its_derivative_under_jit():
    def time(p, discount):
        return jd.Chain.from_matrix(jnp.array([[1 - p, p], [0, 1]])).present_value([1, 0], discount)[0]

    close(jax.jit(jax.grad(time, (0, 1)))(0.1, 1.0), [-100, 90], rtol=1e-12)


@pytest.mark.parametrize("e", [1e-13, 1e-15, 1e-100])
def test_tiny_chances_of_leaving_decide_where_the_chain_ends(e):
    P = [[0.5 - e, 0.5, e, 0], [0.5, 0.5 - 3 * e, 0, 3 * e], [0, 0, 1, 0], [0, 0, 0, 1]]
    close(jd.Chain.from_matrix(P).present_value([e, 0, 0, 0], 1), [0.25, 0.25, 0, 0], rtol=1e-11)


@pytest.mark.parametrize("n", SIDES)
def test_units_scale_a_present_value(n):
    chain, rng = jd.rouwenhorst(jd.AR1(rho=0.99, sigma=0.1), n), np.random.default_rng(n)
    payoff = np.exp(10 * rng.normal(size=n))
    value = chain.present_value(payoff, 0.9)
    for unit in (1e-6, 1e6, 1e-200):
        close(chain.present_value(unit * payoff, 0.9) / unit, value, rtol=1e-10)


@pytest.mark.slow
def test_tiny_leaks_leave_the_gradient_of_the_stationary_law_finite():
    def mass(rho):
        return jd.tauchen(jd.AR1(rho=rho, sigma=0 * rho + 0.1), 5).stationary()[0]

    slope = jax.jit(jax.grad(mass))
    close(slope(np.float32(0.997)), (mass(0.997001) - mass(0.996999)) / 2e-6, rtol=3e-3)

    def share(t):
        e = 1e-170
        return jd.Chain.from_matrix(jnp.array([[1, t * e, 0], [e, 1, e], [0, e, 1]])).stationary()[0]

    close(jax.jit(jax.grad(share))(1.0), -2 / 9, rtol=1e-12)
