"""Processes that are given by a simulator: their true moments, and the errors for bad simulators."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import jaxdisc as jd
from jaxdisc.processes import long_run


def test_a_simulated_ar1_has_the_moments_of_its_closed_form():
    process = jd.SimulatedProcess(step=lambda x, e: 1 + 0.95 * x + 0.1 * e[0], start=0, shocks=1)
    found, variance = process.population(), 0.01 / (1 - 0.95**2)
    close(found.mean, [20], 2e-3 * variance**0.5)
    close(found.cov, [[variance]], rtol=5e-3)
    close(found.autocov / found.cov, [[0.95]], 5e-4)
    close(found.kurtosis, [3], 0.05)


@pytest.mark.parametrize(
    ("step", "start", "error", "words"),
    [
        (lambda x, e: 1.5 * x + e[0], 0, ValueError, "explodes"),
        (lambda x, e: jnp.log(x + e[0]), 1, ValueError, "NaN"),
        (lambda x, e: x + e[0], 0, ValueError, "never settles"),
        (lambda x, e: x[:1] + e, [0, 0], ValueError, r"returns shape \(1,\)"),
        (lambda x, e: 0.5 * x + e[1], 0, ValueError, "past the end"),
        (lambda x, e: jax.lax.complex(x, e[0]), 0, TypeError, "complex"),
        (lambda x, e: x if e[0] > 0 else 0.5 * x, 0, TypeError, "cannot be traced"),
        (lambda x, e: np.tanh(x) + e[0], 0, TypeError, "jax.numpy"),
        (0.5, 0, TypeError, "not a function"),
        (lambda x, e: x, [[0]], ValueError, "start has shape"),
        (lambda x, e: 0.5 * x + e[0], np.nan, ValueError, "start"),
    ],
)
def test_a_bad_simulator_gets_an_error_that_names_its_fault(step, start, error, words, monkeypatch):
    monkeypatch.setattr(long_run, "LONGEST", 128)
    with pytest.raises(error, match=words):
        jd.SimulatedProcess(step=step, start=start, shocks=1)


def test_a_traced_value_must_come_through_params():
    def build(rho):
        return jd.SimulatedProcess(step=lambda x, e: rho * x + e[0], start=0, shocks=1).start

    with pytest.raises(TypeError, match="pass it in params="):
        jax.jit(build)(0.5)


@pytest.mark.slow
def test_a_function_whose_outside_value_has_changed_is_not_served_stale():
    scale = np.ones(())

    def step(x, e):
        return 0.5 * x + float(scale) * e[0]

    before = jd.SimulatedProcess(step=step, start=0, shocks=1).population().cov
    scale[...] = 3
    close(jd.SimulatedProcess(step=step, start=0, shocks=1).population().cov, 9 * before, rtol=1e-6)


def test_only_a_fitted_chain_takes_a_simulator():
    process = jd.SimulatedProcess(step=lambda x, e: 0.5 * x + e[0], start=0, shocks=1)
    with pytest.raises(ValueError, match="needs a density"):
        jd.maxent(process, grid="even")
    with pytest.raises(ValueError, match="n=9 has no meaning on a fitted chain"):
        jd.maxent(process, 9)
    with pytest.raises(TypeError, match="maxent"):
        jd.tauchen(process, 9)
