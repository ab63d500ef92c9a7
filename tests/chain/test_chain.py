import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import jaxdisc as jd
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.simulate import threefry

KEY = jax.random.key(0)
STRUCTURES = {
    "independent": [[0], [1], [2], [3]],
    "triangular with pairs": [[0, 1], [0, 1], [0, 1, 2, 3], [0, 1, 2, 3]],
    "hessenberg": [[0, 1], [0, 1, 2], [0, 1, 2, 3], [0, 1, 2, 3]],
    "general": [[0, 1, 2, 3]] * 4,
    "tangled": [[], [3], [0, 1], [3]],
}


def random_chain(shape, parents, given=None):
    """A chain with random factors, and its matrix by NumPy."""
    rng, size, given = np.random.default_rng(0), len(shape), given or ((),) * len(shape)
    index, matrix, factors = np.indices(shape).reshape(size, -1), 1, []
    for k in range(size):
        dims = [n if axis in parents[k] else 1 for axis, n in enumerate(shape)]
        factor = rng.random([*dims, *(shape[g] for g in (*given[k], k))]) ** 3
        factors.append(factor / factor.sum(-1, keepdims=True))
        now = [index[axis][:, None] * (axis in parents[k]) for axis in range(size)]
        matrix = matrix * factors[k][(*now, *(index[g][None] for g in (*given[k], k)))]
    states = jnp.asarray(index.T, float)
    return jd.Chain(
        Layout(shape, given), map(jnp.asarray, factors), states, jnp.zeros(len(states), jnp.int32), "test"
    ), matrix


@pytest.mark.parametrize("structure", STRUCTURES)
def test_products_equal_the_dense_ones_in_blocks(structure, monkeypatch):
    monkeypatch.setattr(jd.limits, "block_elements", 16)
    chain, P = random_chain((4, 5, 6, 3), STRUCTURES[structure])
    v = np.random.default_rng(1).normal(size=(360, 2, 3))
    close(chain.P, P, 1e-16)
    close(chain.expect(v), np.tensordot(P, v, 1), 1e-14)
    close(chain.push(v[:, 0, 0]), v[:, 0, 0] @ P, 1e-13)


def test_a_factor_may_condition_on_another_axis_next_value():
    chain, P = random_chain((30, 4, 5), [[0], [1], [0, 2]], ((1,), (), ()))
    v = np.arange(600)
    close(chain.P, P, 1e-16)
    close(chain.expect(v), P @ v, 1e-11)
    close(chain.push(v), v @ P, 1e-10)
    visits = (
        np.bincount(chain.simulate_indices(KEY, 2, paths=400_000, start=77)[:, 1], minlength=600) / 400_000
    )
    close(visits, P[77], 5 * np.sqrt(P[77].max() / 400_000))


def test_composition_is_the_kronecker_product():
    first, second = (
        random_chain((2, 3), [[0, 1], [1]])[0],
        jd.Chain.from_matrix([[0.9, 0.1], [0.4, 0.6]], [5, 7]),
    )
    both = jd.Chain.product(first, second)
    close(both.P, np.kron(first.P, second.P), 1e-16)
    close(both.states[:3], [[0, 0, 5], [0, 0, 7], [0, 1, 5]])
    close(both.expect(np.arange(12)), np.kron(first.P, second.P) @ np.arange(12), 1e-14)


def test_a_long_path_has_the_chains_transitions():
    chain, P = random_chain((6,), [[0]])
    path = np.asarray(chain.simulate_indices(KEY, 300_000, start=2))
    counts = np.bincount(6 * path[:-1] + path[1:], minlength=36).reshape(6, 6)
    expected = counts.sum(1, keepdims=True) * P
    assert path[0] == 2 and (np.abs(counts - expected) < 5 * np.sqrt(expected) + 1).all()
    np.testing.assert_array_equal(chain.simulate_indices(KEY, 100, start=2), path[:100])


def test_a_panel_starts_from_the_stationary_law():
    chain = jd.Chain.from_matrix([[0.9, 0.1], [0.3, 0.7]], [[0, 1], [1, 5]])
    panel = np.asarray(chain.simulate(KEY, 3, paths=100_000))
    assert panel.shape == (100_000, 3, 2)
    close(panel[..., 0].mean(0), [0.25] * 3, 0.006)


def test_a_constant_start_is_checked_inside_jit():
    chain, start, beyond = jd.Chain.from_matrix([[0.0, 1], [1, 0]]), jnp.int32(1), jnp.int32(2)
    assert jax.jit(lambda key: chain.simulate_indices(key, 3, start=start))(KEY).tolist() == [1, 0, 1]
    with pytest.raises(ValueError, match="not a state index"):
        jax.jit(lambda key: chain.simulate_indices(key, 3, start=beyond))(KEY)


def test_simulation_stays_on_possible_states_in_float32():
    row = np.float32([0, 0.1, 0.2, 0, 0.69995, 0, 0])
    path = jd.Chain.from_matrix(np.tile(row, (7, 1))).simulate_indices(KEY, 1_000_000, start=1)
    assert set(np.unique(path)) == {1, 2, 4}


def test_the_generator_is_threefry():
    from jax.extend.random import threefry_2x32

    seed, counters = jnp.array([12345, 678], jnp.uint32), jnp.arange(10, dtype=jnp.uint32) * 99991
    np.testing.assert_array_equal(
        np.concatenate(threefry(seed, counters[:5], counters[5:])), threefry_2x32(seed, counters)
    )


def test_levels_have_mean_one():
    logs = jd.rouwenhorst(jd.AR1(rho=0.9, sigma=0.2, mean=800), 9)
    levels = jd.to_levels(logs)
    close(levels.mean(), 1, 1e-14)
    close(np.diff(np.log(levels.states)), np.diff(logs.states), 1e-12)


def test_repr_is_short():
    assert (
        repr(jd.maxent(jd.AR1(rho=0.9, sigma=1), 9))
        == "Chain(maxent, 9 states, float64, 2 moments matched in all rows)"
    )


def test_to_quantecon():
    pytest.importorskip("quantecon")
    chain, P = random_chain((2, 3), [[0, 1], [1]])
    close(chain.to_quantecon().P, P, 1e-16)
    close(chain.to_quantecon().state_values, chain.states)


def test_levels_leave_ages_and_regimes_alone(tmp_path):
    life = jd.rouwenhorst(jd.LifeCycleAR1(ages=3, rho=1, sigma=0.1), 3)
    life.save(tmp_path / "life.npz")
    scales = jd.Chain.from_matrix([[0.9, 0.1], [0.2, 0.8]], [1.0, 2.0])
    regimes = jd.tauchen(jd.RegimeVAR(var=jd.VAR(coefs=[[0.5]], cov=[[0.01]]), volatility=scales), 3)
    joined = jd.Chain.product(jd.Chain.from_matrix(scales.P), life)
    for chain, kept in ((life, [1]), (jd.load(tmp_path / "life.npz"), [1]), (regimes, [1]), (joined, [0, 2])):
        levels = jd.to_levels(chain)
        close(np.asarray(levels.states)[:, kept], np.asarray(chain.states)[:, kept])
        close(np.delete(levels.mean(), kept), 1, 1e-14)
