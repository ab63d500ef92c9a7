"""The package works with a JAX that has moved or dropped the names that it does not promise to keep."""

import subprocess
import sys

import pytest
from helpers import ROOT

from jaxdisc.base import unstable

WITHOUT_ANY = """
import importlib, sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
real = importlib.import_module
def moved(name, package=None):
    if sys._getframe(1).f_globals["__name__"] == "jaxdisc.base.unstable":
        raise ImportError(name)
    return real(name, package)
importlib.import_module = moved
import jaxdisc as jd
importlib.import_module = real
assert jd.base.unstable.found("Tracer") is None
variance = lambda rho: jd.maxent(jd.AR1(rho=rho, sigma=1.0), 5).cov()
np.testing.assert_allclose(variance(0.5), 1 / (1 - 0.5**2), rtol=1e-10)
np.testing.assert_allclose(jax.vmap(variance)(np.array([0.0, 0.6])), [1, 1 / 0.64], rtol=1e-10)
"""


@pytest.mark.slow
def test_a_chain_is_right_when_none_of_them_can_be_found():
    done = subprocess.run([sys.executable, "-c", WITHOUT_ANY], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_call_that_needs_a_missing_name_says_which():
    with pytest.raises(ImportError, match="needs no_such_name, which JAX"):
        unstable.needed("no_such_name")


def test_the_class_of_tracers_can_be_read_off_a_traced_value():
    assert unstable._class_of_tracers() is unstable.found("Tracer")
