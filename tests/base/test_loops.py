"""A second turn of a loop compiles nothing, and what has to be compiled is freed."""

import gc
import weakref
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import life_cycle_var
from helpers import quiet
from jax.scipy.stats import norm

import jaxdisc as jd
from jaxdisc.base import programs

COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **about: "backend_compile" in event and COMPILED.append(about.get("fun_name", ""))
)
DATA = np.random.default_rng(0).normal(size=(120, 2))
Law, models = jd.Distribution, jd.models


def sample(i):
    return DATA[: 100 + i, 0]


def mixture(i):
    return jd.GaussianMixture.from_sample(sample(i))


def ar1(i):
    return jd.AR1(rho=0.8 - i / 100, sigma=0.1 + i / 1000)


def var(i):
    return jd.VAR.fit(DATA[: 100 + i])


def chain(i):
    return jd.maxent(ar1(i), 7)


def filtered(function, i):
    return function(chain(i), lambda y, x: norm.logpdf(y, x, 1 + i / 100), DATA[:20, 0])


def slope(i):
    fixed = chain(i)
    return jax.grad(lambda t: jd.log_likelihood(fixed, lambda y, x: -t * (y - x) ** 2, DATA[:20, 0]))(1.0 + i)


def density(x_next, x, rho):
    return -((x_next - rho * x) ** 2)


def members(chain):
    moments = chain.mean(), chain.cov(), chain.autocov(2), chain.expect(chain.states)
    others = chain.with_states(2 * chain.states), jd.Chain.product(chain, chain), jd.to_levels(chain)
    return moments, others, chain.P, chain.push(chain.stationary()), chain.index(0.1), chain.to_numpy()


CALLS = {
    "VAR.fit": lambda i: (jd.maxent(var(i), 5), var(i).forecast_state(DATA[: 5 + i])),
    "AR.fit": lambda i: jd.maxent(jd.AR.fit(sample(i)), 7),
    "population": lambda i: (var(i).population(), jd.AR.fit(sample(i)).population()),
    "KernelProcess": lambda i: jd.maxent(jd.KernelProcess(data=sample(i)), 7),
    "from_sample": lambda i: (mixture(i).mean, mixture(i).std, mixture(i).kurtosis),
    "Chain.fit": lambda i: (jd.Chain.fit(sample(i), 3), jd.Chain.fit(sample(i), states=[-1, 0, 1])),
    "Distribution.from_sample": lambda i: Law.from_sample(sample(i), 5),
    "Distribution's rules": lambda i: (
        Law.gaussian_quadrature(mixture(i), 3),
        Law.equiprobable(mixture(i), 3),
    ),
    "Distribution.from_moments": lambda i: Law.from_moments([0, 1 + i], 5).with_atom(i, 0.1).to_chain(),
    "Distribution.from_density": lambda i: Law.from_density(jd.StudentT(df=7 + i, std=1), 5),
    "Process": lambda i: jd.maxent(jd.Process(log_density=density, params=0.5 + i / 100, bounds=(-3, 3)), 7),
    "ARMA": lambda i: jd.maxent(jd.ARMA(coefs=[0.5 + i / 100], ma=[0.3], shock=jd.Normal(std=1)), 5),
    "LifeCycleAR1": lambda i: jd.LifeCycleAR1(ages=3, rho=0.9 + i / 100, sigma=0.1).profile(),
    "LifeCycleVAR": lambda i: life_cycle_var(np.ones(3) + i / 100).profile(),
    "fit_grid": lambda i: jd.maxent(var(i), grid=jd.fit_grid(var(i), 5)),
    "sweep": lambda i: jd.sweep(jnp.exp, np.array([0.1, i])),
    "Chain": lambda i: members(chain(i)),
    "simulate": lambda i: chain(i).simulate(jax.random.key(i), 10 + i),
    "AR1.fit": lambda i: jd.AR1.fit(sample(i)),
    "at_step": lambda i: [x.at_step(2 + i) for x in (ar1(i), var(i), chain(i))],
    "from_generator": lambda i: jd.Chain.from_generator([[-0.5, 0.5], [2, -2]], dt=1 + i).at_step(0.3),
    "from_ornstein_uhlenbeck": lambda i: jd.AR1.from_ornstein_uhlenbeck(kappa=1 + i, theta=0, sigma=1, dt=1),
    "a product grid": lambda i: jd.maxent(var(i), 5, grid="product").per_axis(),
    "fixed nodes": lambda i: jd.maxent(ar1(i), grid=jd.fit_grid(ar1(i), 7, fixed=True)),
    "present_value": lambda i: chain(i).present_value(np.ones(7), 0.9 - i / 100),
    "accuracy": lambda i: str(jd.accuracy(chain(i), ar1(i))),
    "compare": lambda i: str(jd.compare(ar1(i), 5)),
    "refine": lambda i: jd.refine(lambda x: (1 + i) * x.cov(), ar1(0)),
    "log_likelihood": lambda i: filtered(jd.log_likelihood, i),
    "filter_states": lambda i: filtered(jd.filter_states, i),
    "smooth_states": lambda i: filtered(jd.smooth_states, i),
    "a likelihood's gradient": slope,
    "LucasTree": lambda i: models.LucasTree(beta=0.5 + i / 100, gamma=2).price_dividend(chain(i), at=0.01),
    "Growth": lambda i: models.Growth(alpha=0.33, beta=0.9 + i / 100, delta=1).collocation(chain(i), 5),
    "Savings": lambda i: models.Savings(beta=0.9 + i / 100, gamma=2, r=0.02).solve(jd.to_levels(chain(i))),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_second_turn_compiles_nothing(name):
    with quiet():
        CALLS[name](0)
        COMPILED.clear()
        CALLS[name](1)
    assert not COMPILED


def test_a_filter_in_blocks_agrees_with_the_traced_one(monkeypatch):
    def smooth(chain):
        return jd.smooth_states(chain, lambda y, x: norm.logpdf(y, x, 1.0), DATA[:20, 0])

    fixed = chain(0)
    monkeypatch.setattr(jd.limits, "block_elements", 7 * 8)
    for plain, traced in zip(smooth(fixed), jax.jit(smooth)(fixed), strict=True):
        np.testing.assert_allclose(plain, traced, rtol=1e-12, atol=1e-14)


def test_an_old_program_is_freed_with_the_function_in_it(monkeypatch):
    for name in ("_plain_jit", "_traced_jit"):
        monkeypatch.setattr(programs, name, lru_cache(2)(programs._jit))
    apply, functions = programs.program(static=1)(lambda function, x: function(x)), []
    client = jax.devices()[0].client
    gc.collect()
    before = len(client.live_executables())
    for k in range(6):

        def function(x, k=k):
            return x + k

        assert float(apply(function, 1.0)) == 1 + k
        functions.append(weakref.ref(function))
    gc.collect()
    assert [x() is not None for x in functions] == [False] * 4 + [True] * 2
    assert len(client.live_executables()) <= before + 2


def test_an_option_that_the_compiler_lacks_is_dropped(monkeypatch):
    options = {"xla_option_of_another_release": True}
    monkeypatch.setattr(programs, "_options", lambda: options)
    assert programs.program()(lambda x: x + 1)(1.0) == 2 and not options
