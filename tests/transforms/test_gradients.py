from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import ar1, chain_of, unpinned
from helpers import ONES, check_gradient, close, differences

import jaxdisc as jd


def test_forward_and_second_derivatives_of_an_asset_price():
    grid, tree = jd.fit_grid(ar1(ONES), 7), jd.models.LucasTree(beta=0.3, gamma=1.3)

    def price(t):
        chain = jd.maxent(ar1(t), grid=grid)
        return chain.stationary() @ tree.price_dividend(chain)

    def along(t, direction):
        return jax.jvp(jax.value_and_grad(price), (t,), (direction,))

    along = partial(jax.jit(along), direction=np.array([1.0, -2, 0.5]))
    (_, gradient), (slope, curvature) = along(ONES)
    close(gradient, differences(lambda t: along(t)[0][0], ONES), rtol=1e-6)
    close(slope, gradient @ along.keywords["direction"], rtol=1e-12)
    close(curvature, along.keywords["direction"] @ differences(lambda t: along(t)[0][1], ONES), rtol=1e-5)


@pytest.mark.parametrize("fallback", ["nearest", "drop"])
def test_rows_that_fell_back_have_their_own_derivative(fallback):
    def value(t):
        chain = jd.maxent(
            jd.AR1(rho=0.9 * t[0], sigma=0.3 * t[1]),
            grid=jnp.array([-1, -0.3, 0.1, 2, 2.1]) * t[2],
            fallback=fallback,
        )
        return chain.expect(jnp.cos(3 * chain.states)).sum()

    check_gradient(value)


@pytest.mark.parametrize("name", ["maxent mixture", "maxent joint"])
@pytest.mark.slow
def test_reverse_over_reverse_through_rows_at_their_nearest_value(name):
    direction = np.array([1.0, -2, 0.5])

    def value(t):
        chain = chain_of(name, t)
        return unpinned(chain), chain.matched

    def slope(t):
        gradient, matched = jax.grad(value, has_aux=True)(t)
        return gradient @ direction, matched

    both = jax.jit(jax.value_and_grad(slope, has_aux=True))
    (_, matched), curvature = both(ONES)
    assert matched.min() < matched.max()
    close(curvature, differences(lambda t: both(t)[0][0], ONES, 3e-5), 1e-5 * np.abs(curvature).max())


def test_the_automatic_grid_is_held_fixed():
    grid = jd.fit_grid(ar1(ONES), 7)
    auto, pinned = (
        jax.jit(jax.grad(lambda t, grid=x: unpinned(jd.maxent(ar1(t), 7, grid=grid))))(ONES)
        for x in ("auto", grid)
    )
    close(auto, pinned, rtol=1e-10)


@pytest.mark.parametrize(
    "method",
    [partial(jd.maxent, grid="even"), jd.gospodinov_lkhagvasuren, jd.tauchen],
    ids=["maxent", "GL", "tauchen"],
)
@pytest.mark.slow
def test_no_nan_at_special_points(method):
    gradient = jax.jit(jax.grad(lambda coefs, cov: unpinned(method(jd.VAR(coefs=coefs, cov=cov), 5)), (0, 1)))
    for diagonal in ([0, 0], [0.9, 0.9], [0.9, 0], [0.999, 0.999]):
        assert np.isfinite(gradient(np.diag(np.array(diagonal, float)), np.eye(2))).all()


def test_the_variances_gradient_at_a_repeated_root_is_the_true_one():
    grid = jd.fit_grid(jd.VAR(coefs=0.9 * np.eye(2), cov=np.eye(2)), 9)
    gradient = jax.jit(
        jax.grad(lambda coefs: jd.maxent(jd.VAR(coefs=coefs, cov=np.eye(2)), grid=grid).cov().sum())
    )
    close(gradient(0.9 * np.eye(2)), np.full((2, 2), 1.8 / 0.19**2), rtol=1e-8)
