import jax
import numpy as np
import pytest
from helpers import close, named_var

import jaxdisc as jd
from jaxdisc.models import Growth

ALPHA, BETA, RHO = 0.33, 0.984, 0.979
MODEL = Growth(alpha=ALPHA, beta=BETA, delta=1)
CAPITAL = MODEL.steady_state * np.array([0.8, 1, 1.23])


@pytest.fixture(scope="module")
def chain():
    return jd.rouwenhorst(jd.AR1(rho=RHO, sigma=0.0072), 5)


@pytest.mark.parametrize(("solver", "error"), [("collocation", 1e-11), ("value_iteration", 1e-5)])
def test_log_utility_and_full_depreciation(chain, solver, error):
    solution = getattr(MODEL, solver)(chain)
    close(
        solution.next_capital(CAPITAL),
        ALPHA * BETA * np.exp(np.asarray(chain.states))[:, None] * CAPITAL**ALPHA,
        rtol=error,
    )


def test_moments_against_the_closed_form_and_by_simulation(chain):
    solution = MODEL.collocation(chain)
    std = np.sqrt(chain.cov() * (1 + ALPHA * RHO) / ((1 - ALPHA**2) * (1 - ALPHA * RHO)))
    exact, sample = (
        solution.moments(),
        solution.sample_moments(solution.simulate(jax.random.key(0), 200_000), 100),
    )
    close([exact.std[name] for name in ("capital", "output", "consumption")], [std] * 3, rtol=1e-4)
    close(exact.autocorr["output"], (ALPHA + RHO) / (1 + ALPHA * RHO), 1e-4)
    close([sample.std["output"], sample.autocorr["output"]], [std, exact.autocorr["output"]], rtol=0.03)
    path = solution.respond(0.03 * np.sin(np.arange(50)))
    close(path["capital"][1:], ALPHA * BETA * path["output"][:-1], rtol=1e-10)


@pytest.mark.slow
def test_the_solvers_agree_with_government_spending():
    model = Growth(alpha=0.283, beta=0.986, delta=0.0183, gamma=2, government=0.594)
    chain = jd.gospodinov_lkhagvasuren(named_var("gospodinov_lkhagvasuren"), 5)
    first, second, capital = (
        model.collocation(chain),
        model.value_iteration(chain),
        model.steady_state * np.array([0.9, 1.1]),
    )
    close(first.consumption(capital), second.consumption(capital), rtol=1e-4)
    # The Euler equation by hand, with the dense matrix.
    P, z, saved = (
        np.asarray(chain.P),
        np.asarray(chain.states)[:, :1],
        np.asarray(first.next_capital(capital))[:, 0],
    )
    marginal = np.asarray(first.consumption(saved)) ** -2 * (
        0.283 * np.exp(z) * saved ** (0.283 - 1) + 1 - 0.0183
    )
    errors = (0.986 * (P * marginal.T).sum(1)) ** -0.5 / first.consumption(capital)[:, 0] - 1
    assert np.abs(errors).max() < 1e-7
    close(first.euler_errors(capital)[:, 0], errors, 1e-10)


@pytest.mark.parametrize("solver", ["collocation", "value_iteration"])
def test_gradients_of_a_business_cycle_moment(solver):
    def volatility(rho):
        chain = jd.rouwenhorst(jd.AR1(rho=rho, sigma=0.02), 3)
        return (
            getattr(Growth(alpha=ALPHA, beta=0.95, delta=0.2), solver)(chain, 12)
            .moments(50)
            .std["consumption"]
        )

    both = jax.jit(jax.value_and_grad(volatility))
    close(both(0.8)[1], (both(0.80001)[0] - both(0.79999)[0]) / 2e-5, rtol=1e-6)
