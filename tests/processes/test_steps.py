"""Another period, and continuous time, against SciPy's matrix functions and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import check_gradient, close, true_cov, with_roots
from scipy.linalg import expm, fractional_matrix_power

import jaxdisc as jd

COV = np.array([[1, 0.2, 0], [0.2, 1.5, 0.1], [0, 0.1, 0.8]])
RATES = np.array([[-0.5, 0.4, 0.1], [2, -2.3, 0.3], [0.05, 0.15, -0.2]])


def test_an_annual_ar1_by_quarters():
    quarterly = jd.AR1(rho=0.9, sigma=0.2, intercept=0.1).at_step(0.25)
    close([quarterly.rho, quarterly.sigma, quarterly.mean], [0.974004, 0.103940, 1], 5e-7)


@pytest.mark.parametrize(("rho", "count"), [(0.9, 12), (1 - 1e-9, 4), (0.0, 4), (-0.5, 3)])
def test_short_periods_of_an_ar1_add_up_to_the_long_one(rho, count):
    short = jd.AR1(rho=rho, sigma=0.2).at_step(1 / count)
    close(short.rho**count, rho, 1e-15)
    close(short.sigma**2 * sum(short.rho ** (2 * k) for k in range(count)), 0.04, rtol=1e-14)
    close([short.at_step(count).rho, short.at_step(count).sigma], [rho, 0.2], 1e-14)


@pytest.mark.parametrize("step", [0.25, 1 / 12, 0.37, 2.5, 5])
@pytest.mark.parametrize(
    "coefs",
    [with_roots(0, [0.999], [(0.8, 0.6)]), [[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 0.9]]],
    ids=["complex roots", "a repeated root"],
)
def test_a_var_at_another_step_has_the_same_law_in_any_units(coefs, step):
    units = np.array([1e-6, 1, 1e5])
    ratios, products = np.outer(units, 1 / units), np.outer(units, units)
    found = jd.VAR(coefs=coefs * ratios, cov=COV * products, mean=units, names=list("abc")).at_step(step)
    power, stationary = fractional_matrix_power(coefs, step).real, true_cov(jd.VAR(coefs=coefs, cov=COV))
    close(found.coefs / ratios, power, 1e-13)
    close(found.cov / products, stationary - power @ stationary @ power.T, 1e-10)
    close(found.mean, units)
    assert found.names == ("a", "b", "c")


@pytest.mark.parametrize("coefs", [[[0.9, 0.05], [0, 0]], [[0.9, 0.1], [0.1, -0.5]], [[0, 0], [0, 0]]])
def test_zero_roots_and_odd_roots_of_negative_ones_exist(coefs):
    back = jd.VAR(coefs=coefs, cov=np.eye(2)).at_step(1 / 3).at_step(3)
    close([back.coefs, back.cov], [coefs, np.eye(2)], 1e-13)


@pytest.mark.parametrize(
    ("thing", "step", "message"),
    [
        (lambda: jd.AR1(rho=-0.5, sigma=1), 0.25, "rho=-0.5 is negative"),
        (lambda: jd.AR1(rho=0.5, sigma=1), 0, "step=0 must be positive"),
        (lambda: jd.VAR(coefs=np.diag([0.9, -0.5]), cov=np.eye(2)), 0.5, "negative eigenvalue -0.5"),
        (lambda: jd.VAR(coefs=[[0, 0.5], [0, 0]], cov=np.eye(2)), 0.5, "singular"),
        (lambda: jd.VAR(coefs=[[0.9, 0], [0.5, 0.5]], cov=np.diag([1, 1e-4])), 0.25, "negative variance"),
        (lambda: jd.VAR(coefs=[[[0.5]], [[0.2]]], cov=[[1]]), 2, "one lag"),
        (lambda: jd.Chain.from_matrix([[0.1, 0.9], [0.9, 0.1]]), 0.5, "negative eigenvalue -0.8"),
        (
            lambda: jd.Chain.from_matrix([[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]]),
            0.5,
            r"entry .* at \[0, 2\]",
        ),
        (lambda: jd.rouwenhorst(jd.LifeCycleAR1(ages=3, rho=1, sigma=0.1), 3), 2, "life-cycle"),
    ],
)
def test_a_step_that_does_not_exist_says_why(thing, step, message):
    with pytest.raises(ValueError, match=message):
        thing().at_step(step)


def test_a_step_that_does_not_exist_is_nan_under_tracing():
    def variance(rho):
        process = jd.VAR(coefs=jnp.diag(jnp.stack([rho, 0.5])), cov=np.eye(2)).at_step(0.5)
        return process.cov[0, 0], jd.AR1(rho=rho, sigma=1).at_step(0.5).rho

    found = np.array(jax.jit(jax.vmap(variance))(np.array([0.64, -0.64])))
    close(found[:, 0], [1 / 1.64, 0.8], 1e-14)
    assert np.isnan(found[:, 1]).all()


def test_steps_and_rates_are_differentiable():
    def total(t):
        ar1 = jd.AR1(rho=0.9 * t[0], sigma=t[1]).at_step(0.25 * t[2])
        diffusion = jd.AR1.from_ornstein_uhlenbeck(kappa=t[0], theta=t[1], sigma=t[1], dt=t[2])
        coefs = jnp.array([[0.9 * t[0], 0.1, 0.05 * t[1]], [-0.2, 0.7, 0], [0, 0, 0]])
        var = jd.VAR(coefs=coefs, cov=COV * t[1]).at_step(0.25 * t[2])
        chain = jd.Chain.from_generator(RATES * t[0], dt=3 * t[2]).at_step(2)
        scalars = ar1.rho + ar1.sigma + diffusion.rho + diffusion.sigma
        return scalars + var.coefs.sum() + var.cov.sum() + chain.P[0, 1]

    check_gradient(total)


def test_the_ornstein_uhlenbeck_process_has_its_stationary_law_at_any_interval():
    month = jd.AR1.from_ornstein_uhlenbeck(kappa=0.5, theta=0.03, sigma=0.02, dt=1 / 12)
    close([month.rho**12, month.mean, month.unconditional_std], [np.exp(-0.5), 0.03, 0.02], 1e-14)
    with pytest.raises(ValueError, match="kappa=0 must be positive"):
        jd.AR1.from_ornstein_uhlenbeck(kappa=0, theta=0, sigma=1, dt=1)


@pytest.mark.parametrize("dt", [1e-12, 0.25, 40, 1e6])
def test_a_generator_gives_its_exponential_to_the_last_digits_of_each_chance(dt):
    leaves = -np.expm1(-2.5 * dt)
    truth = [[1 - 0.2 * leaves, 0.2 * leaves], [0.8 * leaves, 1 - 0.8 * leaves]]
    close(jd.Chain.from_generator([[-0.5, 0.5], [2, -2]], dt=dt).P, truth, rtol=1e-14)


def test_rates_and_probabilities_are_told_apart():
    with pytest.raises(ValueError, match="from_generator"):
        jd.Chain.from_matrix(RATES)
    with pytest.raises(ValueError, match="from_matrix"):
        jd.Chain.from_generator(expm(RATES), dt=1)
    with pytest.raises(ValueError, match="transpose"):
        jd.Chain.from_generator(RATES.T, dt=1)
    with pytest.raises(ValueError, match="off the diagonal"):
        jd.Chain.from_generator(-RATES, dt=1)


def test_a_chain_at_another_step_is_that_of_its_rates():
    annual = jd.Chain.from_generator(RATES, dt=1, states=[1, 2, 4])
    close(annual.at_step(0.25).P, expm(RATES / 4), 1e-14)
    close(annual.at_step(3).P, expm(3 * RATES), 1e-14)
    close(annual.at_step(0.25).states, [1, 2, 4])
    draws = jd.Chain.from_matrix([[0.3, 0.7], [0.3, 0.7]])
    joint = jd.Chain.product(annual, draws).at_step(0.5)
    assert joint.shape == (3, 2)
    close(joint.P, np.kron(expm(RATES / 2), draws.P), 1e-14)


def test_rouwenhorsts_chain_has_the_root_of_its_process_and_any_chain_has_whole_steps(tmp_path):
    annual = jd.AR1(rho=0.9, sigma=0.2)
    close(jd.rouwenhorst(annual, 15).at_step(0.25).P, jd.rouwenhorst(annual.at_step(0.25), 15).P, 1e-13)
    chain = jd.tauchen(jd.VAR(coefs=[[0.5, 0.1], [0.2, 0.6]], cov=np.eye(2)), 4)
    chain.at_step(4).save(tmp_path / "annual.npz")
    loaded = jd.load(tmp_path / "annual.npz")
    close(loaded.P, np.linalg.matrix_power(chain.P, 4), 1e-15)
    close(loaded.autocov(1), chain.autocov(4), 1e-13)


@pytest.mark.parametrize("step", [1000.5, 7.25, 300 + 2**-0.5])
def test_a_long_fractional_step_splits_off_its_whole_part(step):
    chain, coefs = jd.rouwenhorst(jd.AR1(rho=0.995, sigma=0.1), 5), np.array([[0.995, 0.1], [0, 0.3]])
    close(chain.at_step(step).P, jd.rouwenhorst(jd.AR1(rho=0.995**step, sigma=0.1), 5).P, 1e-12)
    corner = 0.1 * (0.995**step - 0.3**step) / 0.695
    close(
        jd.VAR(coefs=coefs, cov=np.eye(2)).at_step(step).coefs, [[0.995**step, corner], [0, 0.3**step]], 1e-12
    )


@pytest.mark.slow
def test_a_traced_step_may_be_whole_or_long():
    process, chain = jd.AR1(rho=-0.5, sigma=1), jd.Chain.from_matrix([[0.25, 0.75], [0.75, 0.25]])
    rho = jax.jit(lambda step: process.at_step(step).rho)
    close([rho(2.0), rho(3.0)], [0.25, -0.125], 1e-15)
    assert np.isnan(rho(2.5))
    close(jax.jit(chain.at_step)(3.0).P[0], [0.4375, 0.5625], 1e-15)
    slow = jd.Chain.from_matrix([[0.999, 0.001], [0.001, 0.999]])
    value, slope = jax.jit(jax.value_and_grad(lambda step: slow.at_step(step).P[0, 0]))(1000.5)
    close([value, slope], [(1 + 0.998**1000.5) / 2, np.log(0.998) * 0.998**1000.5 / 2], rtol=1e-10)


def test_a_subclass_with_its_own_constructor_changes_its_step():
    class Annual(jd.AR1):
        def __init__(self, half_life):
            super().__init__(rho=0.5 ** (1 / half_life), sigma=1)

    found = Annual(4).at_step(4)
    assert type(found) is Annual
    close(found.rho, 0.5, 1e-15)
