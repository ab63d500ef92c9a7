import sys

import numpy as np
import pytest
from helpers import close
from scipy import optimize, stats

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


def mean_of(payoff):
    return lambda chain: np.asarray(chain.stationary()) @ payoff(np.asarray(chain.states))


def assert_settles(function, process, truth, rtol):
    found = jd.refine(function, process, rtol=rtol)
    assert found.converged and abs(found.value / truth - 1) <= 2 * rtol
    return found


def test_symmetric_grids_that_agree_on_a_half_are_not_believed():
    found = assert_settles(mean_of(lambda x: x > 0.2), PROCESS, stats.norm.sf(0.2), 1e-2)
    assert np.abs(found.chain.states).max() < 7  # The points went to the spacing.


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_thresholds_bands_and_kinks(seed):
    rng = np.random.default_rng(seed)
    process, cut = jd.AR1(rho=rng.uniform(0, 0.95), unconditional_std=1), rng.uniform(-1.5, 1)
    above, top = stats.norm.sf(cut), cut + rng.uniform(1, 2)
    assert_settles(mean_of(lambda x: x > cut), process, above, 3e-2)
    assert_settles(mean_of(lambda x: (x > cut) & (x < top)), process, above - stats.norm.sf(top), 3e-2)
    assert_settles(
        mean_of(lambda x: np.maximum(x - cut, 0)), process, stats.norm.pdf(cut) - cut * above, 3e-3
    )


@pytest.mark.parametrize("benefit", [0.2, 0.5, 0.8])
def test_the_share_of_offers_that_a_worker_accepts(benefit):
    def accepted(chain):
        law, wage, least = np.asarray(chain.stationary()), np.exp(np.asarray(chain.states)), 1.0
        for _ in range(300):
            least = 0.1 * benefit + 0.9 * law @ np.maximum(wage, least)
        return law @ (wage > least)

    def gain(cut):
        best = np.exp(0.3 * cut) * stats.norm.cdf(cut) + np.exp(0.045) * stats.norm.cdf(0.3 - cut)
        return 0.1 * benefit + 0.9 * best - np.exp(0.3 * cut)

    assert_settles(accepted, jd.AR1(rho=0, sigma=0.3), stats.norm.sf(optimize.brentq(gain, -4, 4)), 3e-2)


def test_a_threshold_on_a_rotated_grid():
    process = jd.VAR(coefs=np.diag([0.6, 0.3]), cov=np.diag([0.64, 1]))
    assert_settles(mean_of(lambda x: x[:, 0] > 0.1), process, stats.norm.sf(0.1), 0.1)


def test_a_smooth_value_takes_few_chains_and_a_far_one_keeps_widening():
    assert len(assert_settles(mean_of(np.exp), PROCESS, np.exp(0.5), 1e-3).history) <= 5
    assert_settles(mean_of(lambda x: np.exp(5 * x)), PROCESS, np.exp(12.5), 1e-3)


def test_the_warning_names_the_limit_that_was_met(monkeypatch):
    above = mean_of(lambda x: x > 0.2)
    with pytest.warns(jd.ConvergenceWarning, match="past max_states=60: raise that"):
        found = jd.refine(above, PROCESS, rtol=1e-2, max_states=60)
    assert abs(found.value / stats.norm.sf(0.2) - 1) <= 3 * found.error
    with pytest.warns(jd.ConvergenceWarning, match="NaN or infinity"):
        jd.refine(lambda chain: np.nan, PROCESS, max_states=60)
    monkeypatch.setattr(sys.modules[jd.refine.__module__], "_MOST_POINTS", 200)
    with pytest.warns(jd.ConvergenceWarning, match="ran out of steps") as caught:
        jd.refine(above, PROCESS, max_states=10**7)
    assert "max_states" not in str(caught[0].message)
    monkeypatch.setattr(jd.limits, "chain_bytes", 50_000)
    with pytest.warns(jd.ConvergenceWarning, match="memory: raise jd.limits.chain_bytes"):
        jd.refine(above, PROCESS)


def test_tol_is_answered_with_rtol():
    with pytest.raises(TypeError, match="For tol, pass rtol=") as caught:
        jd.refine(lambda chain: 1.0, PROCESS, tol=1e-3)
    assert "comes first" not in str(caught.value)
