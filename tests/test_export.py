"""Everything lowers for GPU and TPU, with matrix products at full precision and no trip to the host."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES, chain_of, unpinned, var

import jaxdisc as jd


def check(function, argument):
    text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(argument).mlir_module()
    for product in re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", text):
        assert "[HIGHEST, HIGHEST]" in product, product
    assert not re.search(r"callback|stablehlo\.(?:infeed|outfeed|send|recv)", text)
    assert "f64" not in text


@pytest.fixture(autouse=True)
def float32():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("name", CASES)
def test_every_method_and_its_gradient(name):
    check(jax.value_and_grad(lambda t: unpinned(chain_of(name, t))), np.ones(3, np.float32))


@pytest.mark.parametrize("n", [5, 101])
def test_the_automatic_grid_and_the_chains_operations(n):
    def everything(t):
        chain = jd.maxent(var(t), n)
        path = chain.simulate(jax.random.key(0), 5, paths=2)
        return unpinned(chain) + chain.autocov(2).sum() + chain.mean().sum() + jnp.sum(path)

    check(jax.value_and_grad(everything), np.ones(3, np.float32))
