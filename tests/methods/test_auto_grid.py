import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    ROOT,
    VARS,
    close,
    cov_error,
    named_var,
    quiet,
    var_shock_errors,
    with_roots,
)
from jax import lax

import jaxdisc as jd
from jaxdisc.base import loops, progress
from jaxdisc.base.programs import on_host
from jaxdisc.methods.maxent import schur

CORRELATED = [[1, 0.3, 0.1], [0.3, 1, -0.2], [0.1, -0.2, 1]]
ROOTS = {
    "repeated": 0.9 * np.eye(3),
    "partly repeated": np.diag([0.8, 0.5, 0.8]),
    "complex": with_roots(0, [0.9], [(0.6, 0.8)]),
    "negative": with_roots(1, [-0.9, -0.4, 0.5]),
    "zero": np.zeros((3, 3)),
    "singular": with_roots(2, [0.9, 0, 0]),
    "defective": np.array([[0.7, 0.2, 0], [0, 0.7, 0.2], [0, 0, 0.7]]),
    "nilpotent": np.array([[0, 0.5, 0.1], [0, 0, 0.5], [0, 0, 0]]),
}
LARGE = with_roots(3, [0.9, 0.3], [(0.6, 0.7)])


@pytest.mark.parametrize("name", list(VARS)[:5])
def test_real_vars_are_exact(name):
    process = named_var(name)
    chain = jd.maxent(process, 9)
    assert max(cov_error(chain, process, lag) for lag in (0, 1)) < 1e-10
    assert var_shock_errors(chain, process).max() < 1e-11


@pytest.mark.parametrize(("name", "most"), [("correlated_shocks", 0.013), ("cycle", 0.1)])
def test_without_an_exact_grid_the_error_is_small_and_reported(name, most):
    process = named_var(name)
    with pytest.warns(
        jd.MomentWarning, match=r"maxent\(process, distribution_tol=1e-3, tol=1e-\d\)"
    ) as caught:
        chain = jd.maxent(process, 9)
    error = jd.accuracy(chain, process).error
    assert cov_error(chain, process) <= error * (1 + 1e-9) < most and len(caught) == 1
    assert str(caught[0].message).startswith(f"The chain's error is {error:.2g} ")


@pytest.mark.slow
def test_never_worse_than_the_papers_grid():
    rng = np.random.default_rng(0)
    for seed in range(6):
        process = jd.VAR(
            coefs=with_roots(seed, pairs=[(rng.uniform(0.8, 0.99), rng.uniform(0, 2))]), cov=np.eye(2)
        )
        with quiet():
            auto, even = (
                jd.accuracy(jd.maxent(process, 9, grid=grid), process).error for grid in ("auto", "even")
            )
        assert auto <= max(even, 1e-11)


@pytest.mark.parametrize("kind", ROOTS)
def test_every_kind_of_root_is_exact_in_any_units(kind):
    process, units = jd.VAR(coefs=ROOTS[kind], cov=CORRELATED), np.array([1e-6, 1, 1e4])
    chain = jd.maxent(process, 9)
    assert var_shock_errors(chain, process).max() < 1e-11
    other = jd.maxent(
        jd.VAR(coefs=ROOTS[kind] * np.outer(units, 1 / units), cov=CORRELATED * np.outer(units, units)), 9
    )
    assert (np.asarray(other.matched) == 2).all()
    # Rounding moves the invariant subspaces of a defective matrix by far more than itself.
    if kind not in ("defective", "nilpotent"):
        close(np.asarray(other.states) / units, chain.states, 1e-6)
        close(other.P, chain.P, 1e-6)


def test_schur_bases_against_numpy():
    rng = np.random.default_rng(1)
    hard = [
        np.kron(np.eye(2), with_roots(0, pairs=[(0.9, 0.5)])),
        0.9 * np.eye(4) + np.eye(4, k=1),
        np.roll(np.eye(4), 1, 0),
        np.eye(4, k=1),
        0.7 * np.eye(4) + np.diag([0.2, 0.2, 0], 1),
    ]
    turn = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    matrices = np.array([*rng.normal(size=(60, 4, 4)), *hard, *(turn @ x @ turn.T for x in hard)])
    found = jax.jit(jax.vmap(schur.orderings))(matrices)
    zeros = np.asarray(jax.vmap(schur.zeros_of)(found.paired))
    for matrix, bases, masks in zip(matrices, np.asarray(found.basis), zeros, strict=True):
        close(bases @ bases.mT, [np.eye(4)] * len(bases), 1e-14)
        close((bases.mT @ matrix @ bases)[masks], 0, 2e-14)
    for matrix, bases in zip(matrices[:60], found.basis, strict=False):
        close(on_host(schur.orderings, matrix).basis, bases, 1e-7)
    moduli = -np.sort(-np.abs(np.linalg.eigvals(matrices[:60])))
    close(np.linalg.norm(found.roots[:60, 0], axis=-1), moduli, 1e-10)


@pytest.mark.slow
def test_the_same_chain_pinned_and_under_jit_and_vmap():
    processes = [
        named_var(name) for name in ("schmitt_grohe_uribe", "mixed_persistence", "correlated_shocks")
    ]
    stack = jax.jit(jax.vmap(lambda process: jd.maxent(process, 9)))(
        jax.tree.map(lambda *x: jnp.stack(x), *processes)
    )
    for k, process in enumerate(processes):
        with quiet():
            chain, pinned = jd.maxent(process, 9), jd.maxent(process, grid=jd.fit_grid(process, 9))
        close(stack.P[k], chain.P, 1e-10)
        close(stack.states[k], chain.states, 1e-10)
        close(pinned.P, chain.P)


def member(coefs, cov):
    return jd.maxent(jd.VAR(coefs=coefs, cov=cov), 9)


@pytest.mark.slow
def test_each_member_of_a_sweep_equals_its_plain_call(capsys, monkeypatch):
    names = ("cycle", "schmitt_grohe_uribe", "correlated_shocks", "mixed_persistence", "cycle", "cycle")
    coefs, covs = (np.array([VARS[name][key] for name in names]) for key in ("coefs", "cov"))
    coefs[-1] *= 2
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 1e-9)
    stack = jd.sweep(jax.jit(member), coefs, covs, block=2)
    assert np.isnan(stack.P[-1]).all() and "sweep" in capsys.readouterr().err
    for k in range(len(names) - 1):
        with quiet():
            chain = member(coefs[k], covs[k])
        close(stack.P[k], chain.P, 1e-10)
        close(stack.states[k], chain.states, 1e-10)


@pytest.mark.slow
def test_a_sweep_with_two_grids_a_gradient_and_an_inner_jit():
    def variance(rho):
        return jd.maxent(jd.VAR(coefs=rho * jnp.eye(2), cov=jnp.eye(2)), 3).states[-1, 0] ** 2 / 2

    inner, rhos = jax.jit(variance), np.array([0.97, 0.99])
    found = jd.sweep(lambda x: (variance(1 - 0.5 / variance(x)), jax.grad(variance)(x), inner(x)), rhos)
    # Three points reach the root of two standard deviations.
    close(
        found,
        [1 / (1 - (0.5 + rhos**2 / 2) ** 2), 2 * rhos / (1 - rhos**2) ** 2, 1 / (1 - rhos**2)],
        rtol=1e-9,
    )
    close(inner(rhos[0]), found[2][0], rtol=1e-12)


def test_a_large_var_keeps_only_the_axes_that_it_needs():
    process = jd.VAR(coefs=LARGE, cov=np.eye(4))
    chain = jd.maxent(process, 11)
    assert sum(factor.size for factor in chain.factors) < 2.3 * 11 * chain.n_states
    close(chain.expect(chain.states), np.asarray(chain.states) @ LARGE.T, 1e-11)
    assert cov_error(chain, process) < 1e-10
    assert jd.accuracy(chain, process).conditional_variance.worst < 1e-10


@pytest.mark.slow
def test_a_large_pinned_grid_stays_triangular_and_smooth_under_jit():
    grid, direction = (
        jd.fit_grid(jd.VAR(coefs=LARGE, cov=np.eye(4)), 11),
        np.random.default_rng(0).normal(size=(4, 4)),
    )

    def value(t):
        chain = jd.maxent(jd.VAR(coefs=LARGE + t * direction, cov=np.eye(4)), grid=grid)
        assert sum(factor.size for factor in chain.factors) < 2.3 * 11 * chain.n_states
        return chain.expect(jnp.cos(chain.states.sum(1)))[3000]

    function = jax.jit(jax.value_and_grad(value))
    for t in (0.0, 0.003):
        close(function(t)[1], (function(t + 1e-6)[0] - function(t - 1e-6)[0]) / 2e-6, rtol=1e-6)


def test_a_large_traced_var_gets_hessenberg_factors():
    shapes = jax.eval_shape(lambda coefs: jd.maxent(jd.VAR(coefs=coefs, cov=np.eye(4)), 11).factors, LARGE)
    assert [factor.size for factor in shapes] == [11**3, 11**4, 11**5, 11**5]


def test_independent_variables_keep_their_own_small_factors():
    chain = jd.maxent(jd.VAR(coefs=np.diag([0.3, 0.99, 0.6, 0.6]), cov=np.eye(4)), 11)
    assert [factor.size for factor in chain.factors] == [121] * 4
    close(chain.factors[1].reshape(11, 11), jd.maxent(jd.AR1(rho=0.99, sigma=1), 11).P, 1e-12)


def test_a_grid_is_never_oblique_and_a_saved_oblique_chain_still_loads():
    process = named_var("correlated_shocks")
    assert jd.fit_grid(process, 5).oblique is False
    chain = jd.load(ROOT / "tests/data/oblique.npz")
    close(jd.accuracy(chain, process).error, 5.6e-4, 1e-5)


def test_only_the_flagged_members_of_a_batch_take_a_stage(monkeypatch):
    def stage(x):
        return lax.while_loop(lambda x: x != 1, lambda x: jnp.where(x % 2 == 1, 3 * x + 1, x // 2), x) - x

    # From zero the loop never ends.
    values = np.array([6, 0, 27, 0])
    for block in (2**17, 2**24):
        monkeypatch.setattr(jd.limits, "block_elements", block)
        close(jax.vmap(lambda x: loops.when(x > 0, stage, x, x))(values), [-5, 0, -26, 0])
