import numpy as np
import pytest
from helpers import close
from scipy import stats

import jaxdisc as jd

PROCESS = jd.AR1(rho=0.9, unconditional_std=1)


def test_a_price_that_lives_in_the_tail():
    growth, tree = (
        jd.AR1(rho=0.9, unconditional_std=0.015, mean=0.018),
        jd.models.LucasTree(beta=0.95, gamma=10),
    )
    found = jd.refine(lambda chain: tree.price_dividend(chain, at=0.018), growth, rtol=1e-4)
    truth = tree.closed_form(growth, 0.018)
    assert abs(found.value / truth - 1) <= found.error <= 1e-4
    assert abs(found.history[1].value / truth - 1) > 0.005  # The default chain.
    assert found.converged and found.chain.n_states == found.history[-1].n_states


def call(chain, strike):
    """In NumPy, as a user's own model may be."""
    return np.asarray(chain.stationary()) @ np.maximum(np.exp(0.2 * np.asarray(chain.states)) - strike, 0)


@pytest.mark.parametrize("rtol", [1e-2, 2e-3])
def test_the_error_of_a_call_option_is_honest(rtol):
    for strike in np.random.default_rng(0).uniform(0.7, 1.3, 12):
        found, z = (
            jd.refine(lambda chain, strike=strike: call(chain, strike), PROCESS, rtol=rtol),
            -np.log(strike) / 0.2,
        )
        truth = np.exp(0.02) * stats.norm.cdf(z + 0.2) - strike * stats.norm.cdf(z)
        assert abs(found.value / truth - 1) <= 3 * found.error <= 3 * rtol


def test_a_pytree_with_a_zero_and_a_far_tail():
    def moments(chain):
        law, x = np.asarray(chain.stationary()), np.asarray(chain.states)
        return {
            "mean": law @ x,
            "higher": [law @ x**4, np.array([law @ x**6])],
            "far": law @ np.maximum(x - 5.8, 0) ** 4,
        }

    found = jd.refine(moments, PROCESS, rtol=1e-2).value
    close([found["mean"], found["higher"][0], found["higher"][1][0]], [0, 3, 15], 1e-6)
    close(found["far"], stats.norm.expect(lambda x: (x - 5.8) ** 4, lb=5.8, ub=12, epsabs=0), rtol=0.03)


def test_it_says_when_it_stops_at_the_limit_and_what_it_cannot_compare(capsys):
    with pytest.warns(jd.ConvergenceWarning, match="stopped at 2. states"):
        found = jd.refine(lambda chain: call(chain, 1.0), PROCESS, rtol=1e-6, max_states=29, progress=True)
    assert not found.converged and 1e-6 < found.error < 1 and "refine" in capsys.readouterr().err
    with pytest.raises(ValueError, match="does not depend on the number of states"):
        jd.refine(lambda chain: chain.states, PROCESS)
    with pytest.raises(TypeError, match="returned None"):
        jd.refine(lambda chain: None, PROCESS)
    with pytest.raises(ValueError, match="past max_states=2"):
        jd.refine(lambda chain: 1.0, PROCESS, max_states=2)
