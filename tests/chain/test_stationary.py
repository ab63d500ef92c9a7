import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from scipy import stats
from scipy.linalg import block_diag

import jaxdisc as jd
from jaxdisc.base import thresholds
from jaxdisc.chain.layout import Layout

BOUND = {np.float64: 1e-8, np.float32: 1e-3}
both_precisions = pytest.mark.parametrize("dtype", BOUND)


def gth(P):
    """The textbook elimination, in extended precision."""
    A = np.array(P, np.longdouble)
    for k in range(len(A) - 1, 0, -1):
        A[:k, k] /= A[k, :k].sum()
        A[:k, :k] += np.outer(A[:k, k], A[k, :k])
    law = np.ones(len(A), np.longdouble)
    for k in range(1, len(A)):
        law[k] = law[:k] @ A[:k, k]
    return (law / law.sum()).astype(float)


def miss(law, truth):
    return np.abs(np.asarray(law, float) - truth).sum()


def stochastic(rng, *shape):
    weights = rng.random(shape) ** 3
    return weights / weights.sum(-1, keepdims=True)


def two_blocks(first, second, leak):
    """Uniform blocks, of which the second leaks twice as fast. The first has two thirds of the mass."""
    P = block_diag(
        np.full((first, first), (1 - leak) / first), np.full((second, second), (1 - 2 * leak) / second)
    )
    P[:first, first:], P[first:, :first] = leak / second, 2 * leak / first
    return P, np.r_[np.full(first, 2 / 3 / first), np.full(second, 1 / 3 / second)]


def factored(*factors):
    shape = tuple(factor.shape[-1] for factor in factors)
    size = int(np.prod(shape))
    states = jnp.arange(size, dtype=factors[0].dtype)
    return jd.Chain(Layout.of(shape), map(jnp.asarray, factors), states, jnp.zeros(size, jnp.int32), "test")


@pytest.fixture
def iterated(monkeypatch):
    """Chains of more than 20 states are iterated, with no elimination to fall back on."""
    monkeypatch.setattr(thresholds, "DENSE", 20)
    monkeypatch.setattr(thresholds, "ELIMINATION", 20)
    monkeypatch.setattr(jd.limits, "dense_bytes", 0)


def test_the_stationary_law_survives_tiny_leaks():
    leak = 1e-17
    for P in ([[1, leak, 0], [leak, 1, leak], [0, leak, 1]], [[0.5, 0.5, 0], [0.5, 0.5, leak], [0, leak, 1]]):
        close(jd.Chain.from_matrix(P).stationary(), [1 / 3] * 3, 1e-16)


def test_transient_states_get_zero_and_cycles_are_fine():
    close(jd.Chain.from_matrix([[1, 0, 0], [0.5, 0.5, 0], [0, 0.5, 0.5]]).stationary(), [1, 0, 0])
    close(jd.Chain.from_matrix([[0, 1, 0], [1, 0, 0], [0.2, 0.2, 0.6]]).stationary(), [0.5, 0.5, 0])


def test_a_reducible_chain_is_an_error_or_nan():
    matrix = block_diag([[0.5, 0.5], [0.5, 0.5]], 1)
    assert np.isnan(jax.jit(lambda P: jd.Chain.from_matrix(P).stationary())(matrix)).all()
    cycles = {n: jd.Chain.from_matrix(np.roll(np.eye(n), 1, 1)) for n in (3, 4, 6)}
    close(jd.Chain.product(cycles[3], cycles[4]).stationary(), [1 / 12] * 12, 1e-16)
    for parts in (
        [jd.Chain.from_matrix(matrix)],
        [jd.Chain.from_matrix(np.eye(60)), cycles[3]],
        [cycles[4], cycles[6]],
    ):
        with pytest.raises(ValueError, match="reducible"):
            jd.Chain.product(*parts).stationary()


@both_precisions
@pytest.mark.parametrize("size", [31, 32, 127, 128, 383, 384])
@pytest.mark.device
def test_elimination_on_both_sides_of_each_size_where_it_changes(size, dtype):
    rng = np.random.default_rng(size)
    P = stochastic(rng, size, size)
    P[: size // 2, size // 2 :] *= 1e-20
    P[size // 2 :, : size // 2] *= 1e-22
    P = (P / P.sum(1, keepdims=True)).astype(dtype)
    close(jd.Chain.from_matrix(P).stationary(), gth(P), rtol=1e-12 if dtype == np.float64 else 1e-4)


@pytest.mark.parametrize(
    ("dtype", "rho", "variance"), [(np.float64, 0.998, 0.181), (np.float32, 0.995, 0.071)]
)
def test_a_product_has_the_product_of_the_laws(dtype, rho, variance):
    slow, other = (
        jd.tauchen(jd.AR1(rho=dtype(rho), sigma=0.02), 7),
        jd.rouwenhorst(jd.AR1(rho=dtype(0.9), sigma=0.1), 21),
    )
    chain, binomial = jd.Chain.product(slow, other, other), stats.binom.pmf(np.arange(21), 20, 0.5)
    assert miss(chain.stationary(), np.kron(gth(slow.P), np.kron(binomial, binomial))) < BOUND[dtype] / 100
    close(chain.cov()[0, 0], variance, 5e-4)


def wealth_by_income():
    income, wealth = (
        jd.rouwenhorst(jd.AR1(rho=0.966, unconditional_std=0.5), 9),
        150 * np.linspace(0, 1, 289) ** 2,
    )
    saving = np.clip(0.99 * wealth[:, None] + 0.3 * np.expm1(np.asarray(income.states)), 0, 150)
    lottery = np.stack([np.interp(saving, wealth, unit) for unit in np.eye(289)], -1)
    return lottery, np.asarray(income.P)[None], np.repeat(wealth, 9)


@both_precisions
@pytest.mark.slow
def test_stored_matrices_past_2500_states(dtype):
    P, truth = two_blocks(867, 1734, 1e-17)
    assert miss(jd.Chain.from_matrix(P.astype(dtype)).stationary(), truth) < BOUND[dtype]

    lottery, income, wealth = wealth_by_income()
    P = (lottery[..., None] * income[:, :, None]).reshape(2601, 2601)
    truth = np.linalg.solve((np.eye(2601) - P + 1).T, np.ones(2601))
    close(truth @ wealth, 6.09, 0.005)
    assert miss(jd.Chain.from_matrix(P.astype(dtype)).stationary(), truth) < BOUND[dtype]
    assert miss(factored(lottery.astype(dtype), income.astype(dtype)).stationary(), truth) < BOUND[dtype]


def birth_death(up, down):
    P = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    return P + np.diag(1 - P.sum(1))


def hard_chains(rng, dtype):
    """Chains of 144 states, each with whether iteration is expected to vouch for it in float64."""
    for leak in (1e-2, 1e-4, *10 ** rng.uniform(-14, -5, 4), 1e-20):
        inside = rng.permutation(144) < rng.choice([1, 5, 72])
        P = stochastic(rng, 144, 144) * np.where(inside[:, None] == inside, 1, leak * rng.random())
        yield [P / P.sum(1, keepdims=True)], leak >= 1e-2
        yield [two_blocks(48, 96, leak)[0]], leak >= 1e-4
    for pull in (0, 0.02, 0.3, -0.3):
        yield (
            [
                birth_death(
                    *(0.2 + 0.05 * rng.random((2, 144)) + np.linspace(-0.2, 0.2, 144) * [[-pull], [pull]])
                )
            ],
            pull > 0,
        )
    for period in (2, 3, 12, 48):
        yield [np.roll(block_diag(*stochastic(rng, period, *[144 // period] * 2)), 144 // period, 1)], True
    for up, down in ((0.9, 0.05), (0.1, 0.3), (0.99, 1e-3)):
        yield [birth_death(np.full(144, up), np.full(144, down))], True
    for leak in (1e-1, 1e-8, 1e-25):
        slow = stochastic(rng, 12, 12) * np.where(np.eye(12), 1, leak)
        slow /= slow.sum(1, keepdims=True)
        yield [slow[:, None], stochastic(rng, 12, 12, 12)], True
        yield [slow[:, None], stochastic(rng, 1, 12, 12)], True
    for root in (0.5, 0.9, 0.97, 0.99, 0.995, 0.999):
        coefs = np.array([[root - 1e-3, 1e-3], [1 - rng.uniform(0.3, 0.6), 0]]) * [[1, 1], [root, 0]]
        coefs[1, 1] = root - coefs[1, 0]
        yield jd.tauchen(jd.VAR(coefs=coefs, cov=np.diag([1, 100.0])), 12).factors, root <= 0.97


@both_precisions
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_iteration_is_right_or_warns(seed, dtype, iterated):
    outcomes = []
    for factors, easy in hard_chains(np.random.default_rng(seed), dtype):
        first, *second = factors = [np.asarray(x, dtype) for x in factors]
        P = first if not second else np.broadcast_to(first[..., None] * second[0][..., None, :], (12,) * 4)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            law = factored(*factors).stationary()
        assert caught or miss(law, gth(P.reshape(144, 144))) < BOUND[dtype], len(outcomes)
        assert not (caught and easy and dtype == np.float64), (len(outcomes), caught[0].message)
        outcomes.append(bool(caught))
    assert 5 < sum(outcomes) < len(outcomes) - 10


def test_what_iteration_cannot_vouch_for_warns_is_nan_or_is_eliminated(iterated, monkeypatch):
    (slow, truth), quick = two_blocks(48, 96, 1e-17), birth_death(np.full(144, 0.2), np.full(144, 0.3))
    traced = jax.jit(lambda P: jd.Chain.from_matrix(P).stationary())
    with pytest.warns(jd.ConvergenceWarning, match="communicate so slowly.*from_matrix"):
        factored(slow).stationary()
    with pytest.warns(jd.ConvergenceWarning, match="not converged after 5 products"):
        factored(quick).stationary(max_products=5)
    with pytest.raises(ValueError, match="reducible"):
        factored(two_blocks(48, 96, 0)[0]).stationary()
    assert np.isnan(traced(slow)).all()
    monkeypatch.setattr(jd.limits, "dense_bytes", 1e9)
    for law in (factored(slow).stationary(), jax.jit(jd.Chain.stationary)(factored(slow))):
        close(law, truth, rtol=1e-12)


@pytest.mark.device
def test_derivatives_by_parts_and_by_iteration(iterated):
    rng = np.random.default_rng(0)
    base, shift = stochastic(rng, 12, 12, 12), rng.normal(size=(12, 12, 12))

    def value(t, factors=lambda first, second: (first, second)):
        first = jnp.asarray(birth_death(np.full(12, 1e-9), np.full(12, 2e-9))) ** (1 + t * shift[0] / 20)
        first, second = (x / x.sum(-1, keepdims=True) for x in (first[:, None], base * jnp.exp(t * shift)))
        return factored(*factors(first, second)).stationary() @ np.cos(np.arange(144))

    for factors in (lambda a, b: (a, b), lambda a, b: (a, b[:1])):
        both = jax.jit(jax.value_and_grad(lambda t, factors=factors: value(t, factors)))
        close(both(0.1)[1], (both(0.1 + 1e-5)[0] - both(0.1 - 1e-5)[0]) / 2e-5, rtol=1e-7)
    close(jax.jit(jax.jacfwd(value))(0.1), jax.jit(jax.grad(value))(0.1), rtol=1e-9)


@pytest.mark.parametrize(("size", "leak"), [(3, 1e-30), (70, 1e-4), (70, 1e-30)])
def test_the_derivative_across_a_tiny_leak_is_right_or_nan(size, leak):
    rng = np.random.default_rng(0)
    weights = rng.random((2 * size,) * 2) * np.where(block_diag(*np.ones((2, size, size))), 1, leak)
    shift = rng.normal(size=weights.shape)

    def matrix(t, exp=np.exp):
        return weights * exp(t * shift) / (weights * exp(t * shift)).sum(1, keepdims=True)

    slope = jax.jit(jax.grad(lambda t: jd.Chain.from_matrix(matrix(t, jnp.exp)).stationary()[:size].sum()))(
        0.0
    )
    if size > 3 and leak < 1e-20:
        assert np.isnan(slope)
    else:
        close(slope, (gth(matrix(1e-5)) - gth(matrix(-1e-5)))[:size].sum() / 2e-5, rtol=1e-6)
