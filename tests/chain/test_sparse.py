"""Sparse chains, against the dense NumPy matrix of the same rows."""

import json
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, close, cpu_mesh
from scipy.io import loadmat
from scipy.sparse import issparse

import jaxdisc as jd
from jaxdisc.chain.layout import Layout

KEY = jax.random.key(0)


@cache
def example(size, width=12, mesh=None, dtype=np.float64):
    """A chain whose rows have repeats and zeros and whose third variable is the sum of the others, and its matrix."""
    layout, random = Layout((size,), ((),), mesh, sparse=True), np.random.default_rng(size)
    rows = layout.rows[0]
    successors = random.integers(size, size=(rows, width), dtype=np.int32)
    successors[:, 1], successors[:, 2] = successors[:, 0], (np.arange(rows) + 1) % size
    chances = random.random((rows, width)) * (np.arange(width) != 3)
    chances /= chances.sum(1, keepdims=True)
    states = 0.02 * random.normal(size=(rows, 2)) @ [[1, 0.5, 1.5], [0, 1, 1]]
    matrix = np.zeros((size, size))
    np.add.at(matrix, (np.arange(size)[:, None], successors[:size]), chances[:size])
    arrays = (chances.astype(dtype), successors, states.astype(dtype), np.full(rows, 2, np.int32))
    *factors, states, matched = (layout.place(jnp.asarray(x), True) for x in arrays)
    return jd.Chain(layout, factors, states, matched, "maxent", 2, ("a", "b", "c"), announced=0.25), matrix


def law_of(matrix):
    law = np.full(len(matrix), 1 / len(matrix))
    for _ in range(80):
        law = law @ matrix
    return law


@pytest.mark.parametrize(
    ("size", "spread", "dtype"),
    [
        (1, False, np.float64),
        (12, False, np.float64),
        (2503, False, np.float32),
        pytest.param(2503, True, np.float64, marks=pytest.mark.cpu),
    ],
)
@pytest.mark.device
def test_products_and_moments(size, spread, dtype, monkeypatch):
    monkeypatch.setattr(jd.limits, "block_elements", 1000)
    chain, matrix = example(size, mesh=cpu_mesh("x") if spread else None, dtype=dtype)
    states, law, tol = np.asarray(chain.states), law_of(matrix), 1e-12 if dtype == np.float64 else 1e-6
    close(chain.P, matrix, tol)
    close(chain.expect(states), matrix @ states, tol)
    close(chain.push(states[:, 0]), states[:, 0] @ matrix, tol)
    close(chain.stationary(), law, tol)
    centred = states - law @ states
    close(chain.autocov(), (matrix @ centred).T @ (law[:, None] * centred), tol / 100)
    path = np.asarray(chain.simulate_indices(KEY, 50))
    assert (matrix[path[:-1], path[1:]] > 0).all()


@pytest.mark.parametrize("size", [12, 2503])
def test_the_derivative_of_the_law(size):
    chain, matrix = example(size)
    (chances, successors), values = chain.factors, np.asarray(chain.states[:, 0])

    def mean(share):
        mixed = (1 - share) * chances + share / chances.shape[1]
        return chain._replace(factors=(mixed, successors)).mean()[0]

    even = np.zeros_like(matrix)
    np.add.at(even, (np.arange(size)[:, None], successors), 1 / chances.shape[1])
    up, down = (law_of(matrix + step * (even - matrix)) @ values for step in (1e-4, -1e-4))
    close(jax.jit(jax.vmap(jax.grad(mean)))(jnp.zeros(2)), [(up - down) / 2e-4] * 2, rtol=1e-5)


def test_short_and_long_paths_follow_the_rows():
    chain, matrix = example(2503)
    long = np.asarray(chain.simulate_indices(KEY, 2, paths=40_000, start=7))
    close(np.bincount(long[:, 1], minlength=2503) / 40_000, matrix[7], 0.01)
    short = np.asarray(chain.simulate_indices(KEY, 2, paths=1200, start=7))
    close(np.bincount(short[:, 1], minlength=2503) / 1200, matrix[7], 0.05)


def test_joining_chains(monkeypatch, tmp_path):
    (chain, matrix), other = example(12), jd.Chain.from_matrix([[0.9, 0.1], [0.3, 0.7]])
    joint = jd.Chain.product(other, chain)
    close(joint.P, np.kron(other.P, matrix), 1e-15)
    assert "24 successors each" in repr(joint)
    joint.save(tmp_path / "joint.npz")
    assert json.loads(str(np.load(tmp_path / "joint.npz")["about"]))["announced"] == 0.25
    chance = np.linspace(0.1, 0.6, 12)
    expected = (matrix[:, :, None] * np.column_stack([1 - chance, chance])).reshape(12, 24).repeat(2, 0)
    close(chain.with_discrete(chance).P, expected, 1e-15)
    life = jd.load(ROOT / "tests/data/format-2.npz")
    close(jd.Chain.product(chain, life).stationary(), np.kron(law_of(matrix), life.stationary()), 1e-12)
    monkeypatch.setattr(jd.limits, "chain_bytes", 5000)
    with pytest.raises(ValueError, match="24 successors for each of 24 states"):
        jd.Chain.product(other, chain)
    monkeypatch.setattr(jd.limits, "dense_bytes", 1000)
    with pytest.raises(ValueError, match="stored as a matrix"):
        jd.Chain.product(chain, life)


def test_npz_of_format_3(tmp_path):
    (chain, matrix), path = example(12), tmp_path / "chain.npz"
    chain.save(path)
    for loaded in map(jd.load, (path, ROOT / "tests/data/format-3.npz")):
        assert (
            repr(loaded)
            == "Chain(maxent, 12 states, 12 successors each, float64, 2 moments matched in all rows)"
        )
        assert jax.tree.structure(loaded) == jax.tree.structure(chain)
    close(jd.load(path).P, matrix, 1e-15)
    close(loaded.P, np.load(ROOT / "tests/data/format-3.npz")["P"], 1e-15)
    content = dict(np.load(path))
    successors = content["successors"]
    for damaged in (successors + 1, successors - 1, successors / 2, successors[:, 1:]):
        np.savez(path, **content | {"successors": damaged})
        with pytest.raises(ValueError, match="damaged.*successors"):
            jd.load(path)


@pytest.mark.parametrize("size", [12, 2503])
def test_other_toolkits(size, tmp_path):
    chain, matrix = example(size)
    chain.save(tmp_path / "chain.mat")
    chain.save(tmp_path / "chain.csv")
    for found in (loadmat(tmp_path / "chain.mat")["P"], chain.to_quantecon().P):
        assert issparse(found) == (size > 2500)
        assert abs(found - matrix).max() < 1e-15
    table = np.loadtxt(tmp_path / "chain.csv", delimiter=",", skiprows=1)[:, 3:]
    if size > 2500:
        close(np.bincount(table[5, :12].astype(int) - 1, table[5, 12:], size), matrix[5], 1e-15)
        return
    chain.save(tmp_path / "vfi.mat", layout="vfi")
    for found in (table, chain.per_axis()[0][1], loadmat(tmp_path / "vfi.mat")["pi_z"]):
        close(found, matrix, 1e-15)


def test_interpolation_on_states_of_lower_rank():
    chain, _ = example(2503)
    points = np.array([[0.01, -0.02, -0.01], [0.05, 0.03, 0.08]])

    def cubic(x):
        return 1 + 30 * x[:, 0] + 1e4 * x[:, 1] ** 2 * x[:, 2]

    def between(scale):
        return jd.models.interpolate(
            chain.with_states(scale * chain.states), cubic(scale * chain.states), points
        )

    value, change = jax.jvp(between, (1.0,), (1.0,))
    close(value, cubic(points), 1e-7)
    close(change, [0, 0], 1e-5)
    with pytest.raises(ValueError, match="linear relation"):
        jd.models.interpolate(chain, chain.states[:, 0], points + [0, 0, 0.01])


def test_models_and_filters_agree_with_the_matrix():
    chain, matrix = example(12)
    discount = 0.95 * np.exp(-np.asarray(chain.states[:, 0]))
    price = np.linalg.solve(np.eye(12) - matrix * discount, matrix @ discount)
    close(jd.models.LucasTree(beta=0.95, gamma=2).price_dividend(chain), price, rtol=1e-12)
    sparse, dense = (
        jd.smooth_states(x, lambda y, state: -(((y - state[0]) / 0.01) ** 2), [0.01, -0.02, 0.0])
        for x in (chain, jd.Chain.from_matrix(matrix, chain.states))
    )
    close(sparse.probabilities, dense.probabilities, 1e-12)


def test_plots():
    from matplotlib.figure import Figure

    chain, _ = example(2503)
    image = jd.plot_transition(chain, ax=Figure().subplots()).images[0].get_array()
    close(image.sum(1), np.ones(25), 1e-12)
    bars = jd.plot_stationary(chain.with_states(chain.states[:, 0]), ax=Figure().subplots()).patches
    assert len(bars) == 25
    close(sum(bar.get_width() * bar.get_height() for bar in bars), 1, 0.01)
    assert len(jd.plot_grid(chain, ax=Figure().subplots()).collections[1].get_sizes()) == 2503
