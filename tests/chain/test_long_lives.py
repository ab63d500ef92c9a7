"""Life cycles with so many ages that the age's own factor is implied."""

import jax
import numpy as np
import pytest
from helpers import ROOT, close

import jaxdisc as jd
from jaxdisc.base import thresholds


def short_life():
    return jd.rouwenhorst(jd.LifeCycleAR1(ages=6, rho=0.9, sigma=np.linspace(0.1, 0.5, 5), drift=0.1), 3)


@pytest.fixture
def implied():
    """The short life as a matrix, and with the factor of a long one."""
    written = short_life()
    return written, written._replace(factors=(written.factors[0], written.factors[1].sum(-1, keepdims=True)))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["AR1", "VAR"])
def test_ten_thousand_ages_take_little_memory_and_have_their_profile(kind):
    if kind == "AR1":
        process = jd.LifeCycleAR1(ages=10_000, rho=0.9, sigma=0.1)
    else:
        process = jd.LifeCycleVAR(ages=10_000, coefs=np.diag([0.9, 0.5]), cov=0.01 * np.eye(2))
    chain = jd.maxent(process, 5 if kind == "AR1" else 3)
    assert sum(x.nbytes for x in jax.tree.leaves(chain)) < 1e7
    variances = np.reshape(chain.by_age().variance, (10_000, -1))[:, 0]
    close(variances, 0.01 * (1 - 0.81 ** np.arange(10_000)) / 0.19, 1e-12)
    ages = chain.simulate(jax.random.key(0), 4, start=9_998)[:, -1]
    close(ages, [9_998, 9_999, 0, 1])


@pytest.mark.parametrize("ages", [thresholds.AGES, thresholds.AGES + 1])
def test_both_sides_of_the_switch(ages):
    chain = jd.rouwenhorst(jd.LifeCycleAR1(ages=ages, rho=1, sigma=0.1), 2)
    assert chain.factors[1].shape[-1] == (ages if ages == thresholds.AGES else 1)
    close(chain.by_age().variance, 0.01 * np.arange(ages), 1e-11)


@pytest.mark.slow
def test_an_implied_age_moves_as_its_matrix_does(implied):
    other = jd.rouwenhorst(jd.AR1(rho=0.5, sigma=1), 2)
    for change in (
        lambda x: x,
        lambda x: jd.Chain.product(other, x),
        lambda x: x.with_discrete(x.states[:, 1] / 9),
    ):
        written, chain = map(change, implied)
        P, v = np.asarray(written.P), np.random.default_rng(0).random(chain.n_states)
        close(chain.P, P)
        close(chain.expect(v), P @ v, 1e-15)
        close(chain.push(v), v @ P, 1e-15)
        close(chain.stationary() @ P, chain.stationary(), 1e-15)


def test_an_implied_age_is_saved_in_format_4(implied, tmp_path):
    written, chain = implied
    chain.save(tmp_path / "life.npz")
    assert np.load(tmp_path / "life.npz")["format_version"] == 4
    for path in (tmp_path / "life.npz", ROOT / "tests/data/format-4.npz"):
        close(jd.load(path).P, written.P, 1e-15)
        close(jd.load(path).by_age().mean, written.by_age().mean, 1e-15)
