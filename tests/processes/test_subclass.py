"""Families written from the documented hooks alone."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import jaxdisc as jd


class DeGroot(jd.MarkovProcess):
    """Growth takes next period's variance, which is an AR(1) in levels."""

    axes = jd.Axis((0,), given=(1,)), jd.Axis((1,))

    def scales(self, k):
        mean, rho, shock = [(0.0179, 0.868, 0.0012**0.5), (0.0012, 0.855, 7.4e-5)][k]
        return jd.Scales(mean, shock / (1 - rho**2) ** 0.5, shock)

    def conditional(self, k, now, ahead):
        if k == 0:
            return jd.Conditional(0.0179 + 0.868 * (now[0] - 0.0179), jnp.sqrt(jnp.maximum(ahead[0], 1e-8)))
        return jd.Conditional(0.0012 + 0.855 * (now[1] - 0.0012), 7.4e-5)


class RegimeFirst(jd.MarkovProcess):
    axes = jd.Axis((0,), size=2), jd.Axis((1,), given=(0,))

    def transitions(self, k):
        return [[0.9, 0.1], [0.3, 0.7]]

    def scales(self, k):
        return jd.Scales(0.5, 1.5, 1.0)

    def conditional(self, k, now, ahead):
        return jd.Conditional(ahead[0] + 0.5 * now[1], 1.0)


def test_de_groots_price_at_the_means():
    chain = jd.maxent(DeGroot(), (25, 9))
    discount = 0.95 * np.asarray(chain.P) * np.exp(-0.5 * chain.states[:, 0])[None]
    price = np.linalg.solve(np.eye(chain.n_states) - discount, discount.sum(1))
    close(price[chain.n_states // 2] / 17.738400, 1, 1e-6)
    assert jd.accuracy(chain, DeGroot()).error < 1e-10


def test_an_axis_that_is_given_another_in_the_warning_and_the_searches():
    with pytest.warns(jd.MomentWarning, match="cannot match"):
        jd.maxent(DeGroot(), 5, span=4)
    assert jd.accuracy(jd.maxent(DeGroot(), tol=0.05), DeGroot()).error < 0.05


def test_a_finite_axis_is_exact_and_works_with_every_way_to_size():
    process, same = (
        RegimeFirst(),
        jd.SwitchingVAR(regimes=[[0.9, 0.1], [0.3, 0.7]], coefs=0.5, cov=1, intercept=[0, 1]),
    )
    for chain in jd.maxent(process, (2, 15)), jd.maxent(process):
        assert jd.accuracy(chain, process).error < 1e-12
        close(chain.cov()[::-1, ::-1], same.population().cov, 1e-12)
    close(jd.refine(lambda chain: chain.mean()[1], process).value, 0.5, 1e-6)
