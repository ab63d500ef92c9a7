"""Rows are the same whether they come from the host, or are compiled as one batch, from a table or in blocks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MIXTURE, check_gradient, close, quiet

import jaxdisc as jd
from jaxdisc.methods.maxent import build

COEFS = np.array([[0.93, 0.05, 0], [0.04, 0.8, 0.1], [0, -0.1, 0.7]])
CASES = {
    "padded": (lambda: jd.VAR(coefs=COEFS[:2, :2], cov=np.eye(2)), (20, 9), {"grid": "even"}, "batched"),
    "shared table": (lambda: jd.VAR(coefs=COEFS, cov=0.3 + 0.7 * np.eye(3)), 13, {"grid": "even"}, "tabled"),
    "three moments": (
        lambda: jd.VAR(coefs=COEFS, cov=np.eye(3)),
        12,
        {"grid": "even", "moments": 3},
        "blocked",
    ),
    "skewed, the authors' way": (
        lambda: jd.AR(coefs=[1.1, -0.2, 0.05], shock=jd.GaussianMixture(**MIXTURE)),
        14,
        {"fallback": "drop", "prior_floor": 1e-8},
        "tabled",
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.device
def test_every_compiled_route_gives_the_rows_of_the_host(name, monkeypatch):
    (make, n, options, way), routes, route_for = CASES[name], [], build.route_for

    def spy(*arguments):
        routes.append(route_for(*arguments))
        return routes[-1]

    def chain(process):
        return jd.maxent(process, n, **options)

    monkeypatch.setattr(jd.limits, "block_elements", 2**14)
    monkeypatch.setattr(build, "route_for", spy)
    with quiet():
        chains = jax.jit(chain)(make()), chain(make())
    assert getattr(routes[0], way) and len(set(np.asarray(chains[0].matched))) > 1
    np.testing.assert_array_equal(chains[0].matched, chains[1].matched)
    for ours, theirs in zip(chains[0].factors, chains[1].factors, strict=True):
        close(ours, theirs, 1e-11)


def test_rows_from_a_table_have_derivatives_in_both_precisions_and_are_nan_if_invalid():
    def value(t):
        chain = jd.maxent(
            jd.VAR(coefs=jnp.asarray(COEFS, t.dtype) * t[0] ** 0.1, cov=jnp.diag(t)), 12, grid="even"
        )
        return chain.expect(jnp.cos(chain.states.sum(1))).sum(), chain.matched

    (_, matched), gradient = check_gradient(value, has_aux=True)
    both = jax.jit(jax.value_and_grad(value, has_aux=True))
    (_, single), single_gradient = both(np.float32([1, 1.01, 0.98]))
    assert (np.asarray(single) == matched).mean() > 0.995 and matched.min() < 2
    close(single_gradient, gradient, 0.01 * np.abs(gradient).max())
    (result, matched), _ = both(np.float32([9, 1, 1]))
    assert np.isnan(result) and not matched.any()
