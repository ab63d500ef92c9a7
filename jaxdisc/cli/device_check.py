"""`python -m jaxdisc --check-device`: run the main jobs on the default device, and compare them with the CPU.

A GPU or TPU rounds differently from the CPU, and often computes in float32. This lets users see on their own machine
whether the results agree, and how long they take. Each job returns an array, and its error is

    max |result - truth| / max |truth|,

where `truth` is the CPU's result in float64.
"""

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
from jaxdisc.chain.chain import to_levels
from jaxdisc.methods.classic.rouwenhorst import rouwenhorst
from jaxdisc.methods.maxent.api import maxent
from jaxdisc.methods.sweep import sweep
from jaxdisc.models.savings import Savings
from jaxdisc.processes.ar1 import AR1
from jaxdisc.processes.var import VAR

# The relative gap from the CPU in float64 that passes, by the bits of a number.
_ALLOWED = {32: 5e-3, 64: 1e-6}


# --- The jobs ---


def _four_moments() -> Array:
    return maxent(AR1(rho=0.9, sigma=0.1), 61, moments=4).P


def _covariance(coefs: Array) -> Array:
    # Rounding may turn an automatic grid, so its moments are compared and not its rows.
    return maxent(VAR(coefs=coefs, cov=[[1.0, 0.3], [0.3, 1.0]]), 9).cov()


def _batch() -> Array:
    scales = np.linspace(0.1, 1, 200)[:, None, None]
    return sweep(_covariance, scales * np.array([[0.9, 0.1], [-0.1, 0.7]]))


def _large() -> Array:
    process = VAR(coefs=0.6 * np.eye(4) + 0.1 * np.tri(4), cov=np.eye(4))
    chain = maxent(process, 15)
    return dot(chain.stationary(), chain.expect(chain.states**2))


@jax.jit
@jax.grad
def _score(rho: Array) -> Array:
    """The derivative in `rho` of the log likelihood of a made-up series."""
    chain = maxent(AR1(rho=rho, sigma=0.5), 41)
    observations = jnp.sin(jnp.arange(200.0) / 3)
    return log_likelihood(chain, lambda y, x: -((y - x) ** 2), observations)


def _savings() -> Array:
    model = Savings(beta=0.95, gamma=2, r=0.02)
    income = to_levels(rouwenhorst(AR1(rho=0.9, sigma=0.2), 7))
    return model.solve(income).aggregate_assets


JOBS: dict[str, Callable[[], Array]] = {
    "AR(1), n 61, four moments": _four_moments,
    "sweep of 200 VARs, n 9": _batch,
    "VAR of 50,625 states, and its law": _large,
    "gradient of a likelihood": lambda: _score(0.8),
    "savings problem": _savings,
}


# --- The report ---


def _timed(job: Callable[[], Array], device: Any, bits: int) -> tuple[Any, float, float]:
    """A job's result, and the seconds taken by its first call, which compiles it, and by its second."""
    jax.config.update("jax_enable_x64", bits == 64)
    clock = [time.perf_counter()]
    with jax.default_device(device):
        for _ in range(2):
            result = jax.block_until_ready(job())
            clock.append(time.perf_counter())
    if result.devices() != {device}:
        raise RuntimeError(f"the result is on {result.devices()}")
    start, after_first, after_second = clock
    return np.asarray(result, float), after_first - start, after_second - after_first


def _checked(job: Callable[[], Array], device: Any, bits: int, truth: np.ndarray) -> tuple[bool, str]:
    """Whether a job agrees with the CPU, and the cells of the report for its error and its two times."""
    try:
        result, first, second = _timed(job, device, bits)
    except Exception as error:  # Whatever a driver raises belongs in the report.
        # A bar or a line break would end the table's cell.
        message = " ".join(repr(error).replace("|", "/").split())
        return False, f"FAILED: {message[:300]} | |"
    gap = np.abs(result - truth).max() / np.abs(truth).max()
    passed = gap <= _ALLOWED[bits]
    verdict = "" if passed else " FAILED"
    return passed, f"{gap:.0e}{verdict} | {first:.1f} s | {1e3 * second:.1f} ms"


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
    # A TPU and Apple's GPU lack float64, and on the CPU it is what we compare with.
    precisions = (32,) if device.platform in ("cpu", "tpu", "METAL") else (32, 64)
    failures = 0
    for name, job in JOBS.items():
        truth, _, on_cpu = _timed(job, cpu, 64)
        for bits in precisions:
            passed, cells = _checked(job, device, bits, truth)
            print(f"| {name} | {bits} | {cells} | {1e3 * on_cpu:.1f} ms |", flush=True)
            if not passed:
                failures += 1
    print(f"\n{failures} failed." if failures else "\nAll agree with the CPU.")
    return 1 if failures else 0
