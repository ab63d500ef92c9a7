"""Calibrations in other units, and calibrations that reuse a compiled program."""

from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, true_cov

import jaxdisc as jd


def chain(params):
    return jd.rouwenhorst(jd.AR1(**params), 3)


def by_moments(u, start):
    targets = {"autocorr": 0.9, "autocorr(4)": 0.64, "std": 0.2 * u, "mean": 3 * u}
    errors, k = np.array([0.01, 0.03, 0.01 * u, 0.05 * u]), np.array([0, 3, 2, 1])
    cov = 0.5 ** abs(k[:, None] - k) * np.outer(errors, errors)
    return jd.calibrate(chain, start, targets=targets, target_cov=cov)


@pytest.mark.parametrize("unit", [1e-6, 1e-4, 1, 1e4, 1e6])
def test_the_method_of_moments_does_not_depend_on_units_or_on_the_start(unit):
    rng = np.random.default_rng(0)
    random = [(rng.uniform(-0.5, 0.99), 10 ** rng.uniform(-2, 2), 10 * rng.normal()) for _ in range(3)]
    for rho, sigma, mean in [(0.5, 1, 1), (0.5, 1, 0), *random]:
        found = by_moments(unit, {"rho": rho, "sigma": sigma * unit, "mean": mean * unit})
        assert found.converged
        close([found.params["rho"], found.params["sigma"] / unit, found.loss], [0.8973, 0.0886, 0.170], 5e-4)


def test_a_far_mean_does_not_push_the_persistence_to_one():
    start, targets = {"rho": 0.5, "sigma": 100, "mean": 100}, {"autocorr": 0.9, "std": 20, "mean": 300}
    found = jd.calibrate(chain, start, targets=targets)
    assert found.converged
    close([found.params["rho"], found.params["mean"]], [0.9, 300], rtol=1e-8)


@pytest.mark.parametrize(("start", "best"), [(1e-12, 2), (1e-6, 3e-6), (0, 3e6), (0, 3e-6), (1e9, 2)])
def test_a_free_parameter_of_any_size(start, best):
    found = jd.calibrate(lambda p: (p["a"] / best - 1) ** 2 + (p["rho"] - 0.3) ** 2, {"a": start, "rho": 0.9})
    assert found.converged
    close([found.params["a"], found.params["rho"]], [best, 0.3], rtol=1e-6)


@pytest.mark.slow
def test_a_var_whose_variables_have_very_different_units():
    for units in np.array([[1, 1], [1e6, 1e-6]]):
        coefs, cov = np.array([[0.8, 0.1], [-0.2, 0.5]]) * np.outer(units, 1 / units), np.diag(units**2)
        variance = true_cov(jd.VAR(coefs=[[0.8, 0.1], [-0.2, 0.5]], cov=np.eye(2))) * np.outer(units, units)
        start = jd.VAR(coefs=0.3 * np.eye(2), cov=4 * cov)
        targets = {"cov": variance, "autocov": coefs @ variance, "mean": units}
        found = jd.calibrate(lambda process: jd.maxent(process, 5, grid="even"), start, targets=targets)
        assert found.converged
        close(found.params.coefs, coefs, rtol=1e-6)
        close(found.params.mean, units, rtol=1e-6)


@contextmanager
def compilations(caplog):
    found = []
    with jax.log_compiles():
        caplog.clear()
        yield found
    found += [x.getMessage()[:60] for x in caplog.records if "Finished XLA compilation" in x.getMessage()]


def test_new_targets_errors_and_starts_compile_nothing(caplog):
    with compilations(caplog) as control:
        jax.jit(lambda x: x + 1)(1)
    by_moments(1.0, {"rho": 0.5, "sigma": 1, "mean": 1})
    with compilations(caplog) as found:
        result = by_moments(7.0, {"rho": 0.2, "sigma": 3, "mean": 5})
    assert control and not found
    close(result.params["sigma"], 7 * 0.0886, 5e-3)


def test_data_that_have_changed_are_never_served_stale(caplog):
    array, other = np.array([1.0, 2, 3]), {"number": 0.0, "inner": np.zeros(2)}

    def loss(x):
        inner = other["inner"].copy()
        term = jax.jit(lambda x: (x - other["number"] - jnp.sum(inner)) ** 2)
        return ((x - array) ** 2).sum() + term(x)

    close(jd.calibrate(loss, 1.0).params, 1.5, 1e-9)
    array[:] = 4
    with compilations(caplog) as found:
        close(jd.calibrate(loss, 1.0).params, 3, 1e-9)
    # Only the closing plain call compiles, since the function makes a new inner program each time.
    assert len(found) == 1
    other["number"] = 4.0
    close(jd.calibrate(loss, 1.0).params, 4, 1e-9)
    other["inner"][:] = 2
    close(jd.calibrate(loss, 1.0).params, 5, 1e-9)
