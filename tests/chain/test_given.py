"""Chains given an aggregate state: Krusell and Smith's matrix, regimes and products."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import jaxdisc as jd

# Krusell and Smith's (1998) calibration, as den Haan, Judd and Juillard (2010) print it.
MATRIX = np.array(
    [
        [0.525, 0.35, 0.03125, 0.09375],
        [0.038889, 0.836111, 0.002083, 0.122917],
        [0.09375, 0.03125, 0.291667, 0.583333],
        [0.009115, 0.115885, 0.024306, 0.850694],
    ]
)
STATES = np.array([[0.99, 0], [0.99, 1], [1.01, 0], [1.01, 1]])
KEY = jax.random.key(0)


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 1, 2, 0]])
@pytest.mark.device
def test_unemployment_is_four_percent_in_booms_and_ten_in_recessions(order):
    chain = jd.Chain.from_matrix(MATRIX[np.ix_(order, order)], STATES[order])
    found = chain.given(0)
    close(found.aggregate.P, [[0.875, 0.125], [0.125, 0.875]], 1e-6)
    assert found.states.shape == (2, 2) and found.P.shape == (2, 2, 2, 2)
    path = np.asarray(found.aggregate.simulate(KEY, 60))
    panel = np.asarray(chain.simulate(jax.random.key(1), 60, paths=100_000, given={0: path}))
    assert (panel[..., 0] == path).all() and len(set(path)) == 2
    close(1 - panel[..., 1].mean(0), np.where(path > 1, 0.04, 0.1), 0.0035)


def test_the_parts_multiply_back_to_the_matrix_and_allow_for_printed_digits():
    found = jd.Chain.from_matrix(MATRIX, STATES).given(0)
    joint = np.asarray(found.aggregate.P)[..., None, None] * np.asarray(found.P)
    close(joint.swapaxes(1, 2).reshape(4, 4), MATRIX, 1e-6)
    rounded = MATRIX.round(4)
    close(jd.Chain.from_matrix(rounded / rounded.sum(1, keepdims=True), STATES).given(0).P, found.P, 1e-3)


def test_regimes_keep_their_own_means_along_a_path():
    chain = jd.maxent(
        jd.SwitchingVAR(regimes=[[0.9, 0.1], [0.3, 0.7]], coefs=0.5, cov=[1, 4], intercept=[1, -1])
    )
    found = chain.given("regime")
    close(found.aggregate.P, [[0.9, 0.1], [0.3, 0.7]], 1e-12)
    x, P = np.asarray(found.states), np.asarray(found.P)
    close((P[0, 1] @ x[1])[len(x[0]) // 2], 0.5 * x[0, len(x[0]) // 2] - 1, 1e-10)
    path = [0] * 12 + [1] * 12
    panel = np.asarray(chain.simulate(KEY, 24, paths=100_000, given={"regime": path}))
    assert (panel[..., 1] == path).all()
    close(panel[:, [11, 12, 23], 0].mean(0), [2, 0, -2], 0.025)
    close(panel[:, 12, 0].var(), 4 + 1 / 3, 0.06)


def test_a_large_product_follows_a_path_without_its_matrix(monkeypatch):
    cycle, income = (jd.rouwenhorst(jd.AR1(rho=0.8, sigma=1), n) for n in (3, 300))
    chain, path = jd.Chain.product(income, cycle), np.asarray(cycle.states)[[0, 1, 2, 2]]
    monkeypatch.setattr(jd.limits, "dense_bytes", 1000)
    indices = np.asarray(chain.simulate_indices(KEY, 4, start=450, given={1: path}))
    assert indices[0] == 450 and (indices % 3 == [0, 1, 2, 2]).all()


@pytest.mark.slow
def test_under_jit_and_grad():
    def staying(p):
        cycle = jd.Chain.from_matrix(jnp.array([[1 - p, p], [0.5, 0.5]]), jnp.array([1 - p, 2]))
        return jd.Chain.product(cycle, jd.rouwenhorst(jd.AR1(rho=p, sigma=1), 2)).given(0).P[0, 1, 0, 0]

    close(jax.jit(jax.value_and_grad(staying))(0.2), [0.6, 0.5], 1e-14)
    chain = jd.Chain.from_matrix(MATRIX, STATES)
    follow = jax.jit(lambda path: chain.simulate(KEY, 3, paths=2, given={0: path}))
    close(follow(np.array([0.99, 1.01, 1.01]))[1, :, 0], [0.99, 1.01, 1.01])
    assert np.isnan(follow(np.array([0.99, 1, 1.01]))).all()


def test_errors_name_the_place():
    chain = jd.Chain.from_matrix(MATRIX, STATES)
    with pytest.raises(
        ValueError, match=r"variable 1 does not move by itself.* in state \d, but .* in state \d"
    ):
        chain.given(1)
    with pytest.raises(ValueError, match="given has 1 in period 2, which is not a value of variable 0"):
        chain.simulate(KEY, 3, given={0: [0.99, 1.01, 1]})
    with pytest.raises(ValueError, match="one value of variable 0 for each period"):
        chain.simulate(KEY, 3, given={0: [0.99]})
    with pytest.raises(ValueError, match="start has the state 3"):
        chain.simulate(KEY, 1, paths=2, start=[0, 3], given={0: [0.99]})
    with pytest.raises(ValueError, match="needs as many states"):
        chain.with_states(np.array([[0, 0], [0, 1], [0, 2], [1, 0]])).given(0)
    seasons = jd.Chain.product(jd.Chain.from_matrix([[0, 1], [1, 0]]), jd.Chain.from_matrix(MATRIX))
    with pytest.raises(ValueError, match="from 1 in period 1 to 1 in period 2"):
        seasons.simulate(KEY, 3, given={0: [0, 1, 1]})
