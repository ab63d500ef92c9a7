"""`python -m jaxdisc --check-device`: run the main jobs on the default device, and compare them with the CPU."""

import os
import platform
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdisc.analysis.likelihood import log_likelihood
from jaxdisc.base.errors import MomentWarning
from jaxdisc.base.linalg import dot
from jaxdisc.chain.chain import Chain, to_levels
from jaxdisc.methods.classic.rouwenhorst import rouwenhorst
from jaxdisc.methods.maxent.api import maxent
from jaxdisc.methods.sweep import sweep
from jaxdisc.models.savings import Savings
from jaxdisc.processes.ar1 import AR1
from jaxdisc.processes.var import VAR

# The relative gap from the CPU in float64 that passes, by the bits of a number.
_ALLOWED = {32: 5e-3, 64: 1e-6}


def _four_moments() -> Array:
    return maxent(AR1(rho=0.9, sigma=0.1), 61, moments=4).P


def _covariance(coefs: Array) -> Array:
    # Rounding may turn an automatic grid, so its moments are compared and not its rows.
    return maxent(VAR(coefs=coefs, cov=[[1.0, 0.3], [0.3, 1.0]]), 9).cov()


def _batch() -> Array:
    return sweep(_covariance, np.linspace(0.1, 1, 200)[:, None, None] * np.array([[0.9, 0.1], [-0.1, 0.7]]))


def _large() -> Array:
    chain = maxent(VAR(coefs=0.6 * np.eye(4) + 0.1 * np.tri(4), cov=np.eye(4)), 15)
    return dot(chain.stationary(), chain.expect(chain.states**2))


@jax.jit
@jax.grad
def _score(rho: Array) -> Array:
    chain = maxent(AR1(rho=rho, sigma=0.5), 41)
    return log_likelihood(chain, lambda y, x: -((y - x) ** 2), jnp.sin(jnp.arange(200.0) / 3))


def _income() -> Chain:
    return to_levels(rouwenhorst(AR1(rho=0.9, sigma=0.2), 7))


JOBS: dict[str, Callable[[], Array]] = {
    "AR(1), n 61, four moments": _four_moments,
    "sweep of 200 VARs, n 9": _batch,
    "VAR of 50,625 states, and its law": _large,
    "gradient of a likelihood": lambda: _score(0.8),
    "savings problem": lambda: Savings(beta=0.95, gamma=2, r=0.02).solve(_income()).aggregate_assets,
}


def _timed(job: Callable[[], Array], device: Any, bits: int) -> tuple[Any, float, float]:
    """A job's result, and the seconds of its first and its second call."""
    jax.config.update("jax_enable_x64", bits == 64)
    clock = [time.perf_counter()]
    with jax.default_device(device):
        for _ in range(2):
            result = jax.block_until_ready(job())
            clock.append(time.perf_counter())
    if result.devices() != {device}:
        raise RuntimeError(f"the result is on {result.devices()}")
    return np.asarray(result, float), clock[1] - clock[0], clock[2] - clock[1]


def check_device() -> int:
    """Print a report in Markdown. The status is 1 if a job fails or is too far from the CPU's result."""
    # A notebook's kernel may hold most of the GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    device = jax.devices()[0]
    try:
        cpu = jax.devices("cpu")[0]
    except RuntimeError:
        raise ValueError(
            "--check-device compares with the CPU, which is off: add cpu to JAX_PLATFORMS."
        ) from None
    version = sys.modules["jaxdisc"].__version__
    print(
        f"jaxdisc {version} on {jax.device_count()} x {device.device_kind}; JAX {jax.__version__}; "
        f"Python {platform.python_version()}; {platform.system()} with {os.cpu_count()} cores\n"
    )
    if device == cpu:
        print("JAX finds no accelerator, so this compares float32 with float64 on the CPU.\n")
    print("| job | bits | error | first call | second call | CPU's second, 64 bits |\n" + "| --- " * 6 + "|")
    warnings.simplefilter("ignore", MomentWarning)
    failures = 0
    for name, job in JOBS.items():
        truth, _, on_cpu = _timed(job, cpu, 64)
        for bits in (32,) if device.platform in ("cpu", "tpu", "METAL") else (32, 64):
            try:
                result, first, second = _timed(job, device, bits)
            except Exception as error:  # Whatever a driver raises belongs in the report.
                passed, cells = False, f"FAILED: {' '.join(repr(error).replace('|', '/').split())[:300]} | |"
            else:
                gap = np.abs(result - truth).max() / np.abs(truth).max()
                passed = gap <= _ALLOWED[bits]
                cells = f"{gap:.0e}{'' if passed else ' FAILED'} | {first:.1f} s | {1e3 * second:.1f} ms"
            print(f"| {name} | {bits} | {cells} | {1e3 * on_cpu:.1f} ms |", flush=True)
            failures += not passed
    print(f"\n{failures} failed." if failures else "\nAll agree with the CPU.")
    return int(failures > 0)
