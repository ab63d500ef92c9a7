from functools import cache

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from helpers import MIXTURE, OPTIMIZED, close
from scipy.optimize import linprog

import jaxdisc as jd
from jaxdisc.solver import newton, ridge
from jaxdisc.solver.match import Problem, count_matched, match_powers
from jaxdisc.solver.newton import from_prior


@cache
def solver(nearest=True):
    return jax.jit(
        jax.vmap(
            lambda z, prior, targets: match_powers(
                Problem(z, prior, targets, jnp.int32(len(z))), nearest=nearest
            ),
            (0, 0, None),
        )
    )


def random_nodes(rows, n, widest):
    rng = np.random.default_rng(n)
    step = np.exp(rng.uniform(np.log(0.3), np.log(widest), (rows, 1)))
    return (np.linspace(-1, 1, n) - rng.uniform(-1.05, 1.05, (rows, 1))) * step * (n - 1) / 2


@pytest.mark.device
def test_a_large_batch_against_numpy():
    """Small batches hide compiler faults, and so might the quick compilation that other tests use."""
    z = random_nodes(40_000, 11, 2.6)
    rows = jax.jit(solver(), compiler_options=OPTIMIZED)(z, -(z**2) / 2, jnp.array([0.0, 1.0]))
    p, matched = np.asarray(rows.p), np.asarray(count_matched(rows.errors, (1, 2)))
    below, above = np.where(z <= 0, z, -np.inf).max(1), np.where(z > 0, z, np.inf).min(1)
    least, most = -below * above, -z[:, 0] * z[:, -1]
    inside, feasible = most > 0, (most > 1) & (least < 1)
    assert 0.5 < feasible.mean() < 0.95
    np.testing.assert_array_equal(matched, inside.astype(int) + feasible)
    close(p.sum(1), 1, 1e-14)
    close((p * z).sum(1)[inside], 0, 1e-11)
    close((p * z**2).sum(1)[feasible], 1, 1e-11)
    close((p * z**2).sum(1)[inside], np.clip(1, least[inside], most[inside]), 1e-7)
    assert (p[~feasible] > 0).all()
    # A row is the maximum-entropy one exactly when its log is a quadratic: third differences vanish.
    visible = feasible & (p > 1e-6).all(1)
    assert visible.sum() > 1000
    close(np.diff(np.log(p[visible]), 3), 0, 1e-8)


@pytest.mark.device
def test_one_row_against_fifty_digits():
    z, shock = np.linspace(-3.1, 4.4, 15), jd.GaussianMixture(**MIXTURE)
    prior, targets = np.asarray(shock.log_density(jnp.asarray(z))), [0, 1, -0.7, 4.5]
    with mpmath.workdps(50):

        def powers(x):
            return [mpmath.mpf(x) ** k for k in (1, 2, 3, 4)]

        def law(*multipliers):
            weights = [
                mpmath.exp(q + mpmath.fdot(multipliers, powers(x))) for q, x in zip(prior, z, strict=True)
            ]
            return [w / sum(weights) for w in weights]

        def errors(*multipliers):
            return [mpmath.fdot(law(*multipliers), [powers(x)[k] for x in z]) - targets[k] for k in range(4)]

        expected = [float(x) for x in law(*mpmath.findroot(errors, [0.0] * 4))]
    found = solver()(np.tile(z, (150, 1)), np.tile(prior, (150, 1)), jnp.array(targets, float)).p[0]
    close(found, expected, 1e-13)


@pytest.mark.parametrize(
    "shock", [jd.Normal(std=1), jd.GaussianMixture(**MIXTURE), jd.StudentT(df=6, std=1)], ids=repr
)
@pytest.mark.device
def test_four_moments_against_linear_programming(shock):
    """Whatever can be matched is, and the next moment gets its closest attainable value."""
    z, targets = random_nodes(150, 15, 2.2), np.array([1, *map(float, shock.standard_moments(4))])
    rows = solver()(z, jax.vmap(shock.log_density)(z), targets[1:])
    matched = np.asarray(count_matched(rows.errors, (1, 2, 3, 4)))
    assert set(matched) == {0, 1, 2, 3, 4}
    for nodes, p, level in zip(z, np.asarray(rows.p), matched, strict=True):
        powers = np.vander(nodes, 5, increasing=True).T
        close(powers[: level + 1] @ p, targets[: level + 1], 1e-9)
        if level < 4:
            low, high = (
                sign
                * linprog(sign * powers[level + 1], A_eq=powers[: level + 1], b_eq=targets[: level + 1]).fun
                for sign in (1, -1)
            )
            assert not low < targets[level + 1] < high
            close(powers[level + 1] @ p, np.clip(targets[level + 1], low, high), 1e-6)


@pytest.mark.parametrize("count", [1, 2, 4])
@pytest.mark.device
def test_the_hessians_are_those_of_the_dual(count):
    rng = np.random.default_rng(count)
    prior, features, at = rng.normal(size=12), rng.normal(size=(12, count)), rng.normal(size=count) / 3
    penalties, exponent = rng.random(count), prior + features @ at

    def dual(multipliers, penalties):
        return jax.nn.logsumexp(prior + features @ multipliers) + penalties @ multipliers**2 / 2

    hessian, gradient = jax.jit(jax.hessian(dual)), jax.grad(dual)(at, penalties)
    close(ridge._hessian(exponent, features.T), hessian(at, np.ones(count)), 1e-13)

    # `newton.py` keeps a batch on the last axis, and the lower triangle of the weights' own Hessian.
    columns = tuple(jnp.asarray(features.T[..., None]))
    _, mass, first, second = newton._expand(exponent[:, None], columns)
    mean = np.ravel(first) / mass.item()
    lower = np.array([np.pad(np.ravel(row), (0, count - len(row))) for row in second]) / mass.item()
    close(lower - np.tril(np.outer(mean, mean)), np.tril(hessian(at, 0 * penalties)), 1e-13)
    step = newton._newton(exponent[:, None], columns, tuple(penalties), tuple(at)).direction
    close(np.ravel(step), -np.linalg.solve(hessian(at, penalties), gradient), 1e-12)


@pytest.mark.device
def test_infeasible_rows_are_detected_early():
    def run(z):
        return newton.minimize(from_prior(-(z**2) / 2, 3), (z, z**2 - 1, z**3), (True,) * 3, (0 * z[0],) * 3)

    result = jax.jit(jax.vmap(run))(random_nodes(300, 9, 4))
    assert set(np.asarray(result.status)) == {newton.CONVERGED, newton.INFEASIBLE}
    assert result.iterations.max() < 30


@pytest.mark.device
def test_drop_leaves_a_moment_free_and_zero_priors_stay_zero():
    z = np.array([[-9.0, -2, 2.5, 7, 12], [1, 2, 3, 4, 5], [-2, -1, 0, 1, 2]])
    prior = np.where([[True] * 5, [True] * 5, [True, True, False, True, True]], -(z**2) / 2, -np.inf)
    p = np.asarray(solver(False)(z, prior, jnp.array([0.0, 1.0])).p)
    close(p[0] @ z[0], 0, 1e-13)
    slopes = np.diff(np.log(p[0]) - prior[0]) / np.diff(z[0])
    close(slopes, slopes[0], 1e-6)
    close(p[1], np.exp(prior[1]) / np.exp(prior[1]).sum(), 1e-15)
    assert p[2, 2] == 0
