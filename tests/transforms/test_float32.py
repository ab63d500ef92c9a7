import jax
import numpy as np
import pytest
from cases import unpinned
from helpers import VARS, close, shock_moments, var_shock_errors

import jaxdisc as jd


@pytest.mark.parametrize("n", [9, 101])
@pytest.mark.device
def test_persistent_ar1(n):
    for rho in np.float32([-0.9, 0.5, 0.99, 0.9999]):
        chain = jd.maxent(jd.AR1(rho=rho, sigma=0.01), n)
        assert chain.P.min() >= 0 and (np.asarray(chain.matched) == 2).all()
        close(chain.P.sum(1), 1, 1e-6)
        if rho < 0.991:
            close(
                shock_moments(chain, float(rho) * np.asarray(chain.states, float), 0.01).T, [[0, 1]] * n, 1e-4
            )


@pytest.mark.device
def test_the_automatic_grid_of_a_var():
    for name in ("gospodinov_lkhagvasuren", "schmitt_grohe_uribe", "mixed_persistence"):
        process = jd.VAR(coefs=np.float32(VARS[name]["coefs"]), cov=np.float32(VARS[name]["cov"]))
        chain = jd.maxent(process, 9)
        assert chain.dtype == chain.cov().dtype == np.float32 and (np.asarray(chain.matched) == 2).all()
        assert var_shock_errors(chain, process).max() < 1e-4


@pytest.mark.device
def test_gradients_are_finite_at_high_persistence():
    gradient = jax.jit(jax.grad(lambda rho: unpinned(jd.maxent(jd.AR1(rho=rho, sigma=0.01), 9))))
    assert np.isfinite([gradient(rho) for rho in np.float32([0, 0.99, 0.9999])]).all()
