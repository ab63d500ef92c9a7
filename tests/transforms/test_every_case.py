"""Every method and process has the right gradient, works in float32, and lowers for GPU and TPU."""

import re

import jax
import numpy as np
import pytest
from cases import CASES, chain_of, unpinned, var
from helpers import ONES, check_gradient, close, single_precision

import jaxdisc as jd

SINGLE = ONES.astype(np.float32)


def check_export(function):
    text = jax.export.export(function, platforms=["cuda", "tpu"])(SINGLE).mlir_module()
    for product in re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", text):
        assert "[HIGHEST, HIGHEST]" in product, product
    assert not re.search(r"callback|stablehlo\.(?:infeed|outfeed|send|recv)", text)


# One case for each way in which a method makes its rows.
@pytest.mark.parametrize(
    "name",
    [
        *("maxent VAR", "maxent mixture", "maxent singular", "maxent joint"),
        *(
            "tauchen",
            "terry_knotek",
            "tauchen_hussey",
            "rouwenhorst",
            "adda_cooper",
            "gospodinov_lkhagvasuren",
        ),
    ],
)
@pytest.mark.device
def test_gradient(name):
    check_gradient(lambda t: unpinned(chain_of(name, t)))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_gradient_float32_and_export(name):
    def value(t):
        chain = chain_of(name, t)
        return unpinned(chain), (chain.states, chain.P, chain.matched)

    (_, (states, P, matched)), gradient = check_gradient(value, has_aux=True)
    both = jax.jit(jax.value_and_grad(value, has_aux=True))
    (result, single), single_gradient = both(SINGLE)
    assert [x.dtype.name for x in (result, *single)] == ["float32"] * 3 + ["int32"]
    close(single[0], states, 1e-4)
    close(single[1], P, 2e-3)
    np.testing.assert_array_equal(single[2], matched)
    close(single_gradient, gradient, 0.01 * np.abs(gradient).max())
    check_export(both)


@pytest.mark.parametrize("n", [5, 101])
@pytest.mark.slow
def test_the_automatic_grid_and_the_chains_operations_export(n):
    def everything(t):
        chain = jd.maxent(var(t), n)
        path = chain.simulate(jax.random.key(0), 5, paths=2)
        return unpinned(chain) + chain.autocov(2).sum() + chain.mean().sum() + path.sum()

    with single_precision():
        check_export(jax.jit(jax.value_and_grad(everything)))
