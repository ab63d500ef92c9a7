"""`python -m gpu_check T4`, in an environment that `gpu_check/run` has set up. The status is 1 on a failure."""

import argparse
import re
import sys
import time
import warnings
from collections.abc import Iterator
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxdisc as jd
from gpu_check import compiler, figures
from gpu_check.jobs import JOBS, PLAIN_JOBS, Job
from jaxdisc.cli import device_jobs

_MODES = ("plain", "gradient", "batch")
# Whether float64 is on, and whether the size is large. The first takes the most of a kernel's shared memory.
_VARIANTS = ((True, True), (False, False), (True, False), (False, True))
# These need the most of it, so every GPU gets them.
_WIDEST = (
    ("AR1", "batch", True, True),
    ("AR1, many moments", "plain", True, True),
    ("VAR, even grid", "gradient", True, True),
    ("point cloud", "gradient", False, True),
)
_BATCH = 100


def _chosen(gpu: str, everything: bool) -> Iterator[tuple[str, str, bool, bool]]:
    """Two forms of each job. They rotate, so that the GPUs together give each job every mode and every variant."""
    yield from _WIDEST
    shift = 2 * list(compiler.GPUS).index(gpu)
    for number, name in enumerate(JOBS | PLAIN_JOBS):
        modes = _MODES if name in JOBS else ("plain",)
        turns = range(len(_MODES) * len(_VARIANTS)) if everything else (number + shift, number + shift + 1)
        yield from ((name, modes[x % len(modes)], *_VARIANTS[x % len(_VARIANTS)]) for x in turns)


def _total(result: Any) -> Any:
    return sum(jnp.sin(x).sum() for x in jax.tree.leaves(result) if jnp.issubdtype(x.dtype, jnp.floating))


def _compile(gpu: str, job: Job, mode: str, wide: bool, large: bool) -> None:
    jax.config.update("jax_enable_x64", wide)
    t, mesh = np.array([1, 1.01, 0.98], np.float64 if wide else np.float32), compiler.mesh(gpu)
    if mode == "gradient":
        compiler.compiled(jax.value_and_grad(lambda t: _total(job(t, large))), [t], mesh)
    elif mode == "batch":
        compiler.compiled(jax.vmap(lambda t: job(t, large)), [np.tile(t, (_BATCH, 1))], mesh)
    else:
        with compiler.recorded() as programs:
            job(jnp.asarray(t), large)
        for program in programs:
            compiler.compiled(program.function, program.arguments, mesh)


def _small_chains_do_not_wait(gpu: str) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.clear_caches()
    chains = [jd.rouwenhorst(jd.AR1(rho=0.9, sigma=1), n) for n in (9, 81)]
    with compiler.recorded() as programs:
        for chain in chains:
            jax.jit(jd.Chain.stationary)(chain)
    found = [compiler.Figures.of(compiler.compiled(*x[1:], compiler.mesh(gpu))) for x in programs]
    if not any(x.loops for x in found) or any(x.waiting for x in found):
        raise AssertionError(f"the elimination has loops of unknown length: {found}")


def _fits_eight(gpu: str) -> None:
    jax.config.update("jax_enable_x64", False)
    peaks = figures.spread_chain(gpu, 8, 11)
    print(figures.memory_row(8, 11, peaks))
    # JAX takes three quarters of a GPU's memory.
    if max(peaks.values()) > 0.75 * compiler.GPUS[gpu]["device_memory_size"]:
        raise AssertionError(f"too much memory on each device: {peaks}")


def _main_job(gpu: str, name: str, wide: bool, large: bool) -> None:
    """Compile every program that a job of the quick benchmark runs."""
    jax.config.update("jax_enable_x64", wide)
    with compiler.recorded() as programs:
        for step in device_jobs.JOBS[name](large):
            step.call()
    for program in programs:
        compiler.compiled(program.function, program.arguments, compiler.mesh(gpu))


def _checks(gpu: str, everything: bool) -> Iterator[tuple[str, Any]]:
    for name, mode, wide, large in dict.fromkeys(_chosen(gpu, everything)):
        label = f"{name}: {mode}, float{64 if wide else 32}, {'large' if large else 'small'}"
        yield label, (_compile, (JOBS | PLAIN_JOBS)[name], mode, wide, large)
    if gpu == "H100":
        for name, (wide, large) in product(device_jobs.JOBS, _VARIANTS if everything else [(False, False)]):
            label = f"main job, {name}: float{64 if wide else 32}, {'large' if large else 'small'}"
            yield label, (_main_job, name, wide, large)
    # JAX 0.7 shows neither the text nor the memory of a program for a device that is not there.
    if gpu == "A100":
        yield "a small chain's elimination does not wait for the host", (_small_chains_do_not_wait,)
        yield "214 million states fit on eight devices", (_fits_eight,)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m gpu_check", description=__doc__)
    parser.add_argument("gpu", choices=compiler.GPUS)
    parser.add_argument("--only", default="", help="a regular expression for the checks to run")
    parser.add_argument("--all", action="store_true", help="every job in every mode, precision and size")
    parser.add_argument("--tables", action="store_true", help="print the tables of docs/internals.md instead")
    flags = parser.parse_args()
    warnings.simplefilter("ignore")
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jd.limits.block_elements = 2**24
    if flags.tables:
        for wide, table in ((True, figures.main_jobs), (False, figures.memory)):
            jax.config.update("jax_enable_x64", wide)
            print(*table(flags.gpu), "", sep="\n", flush=True)
        return 0
    outcomes = []
    for label, (check, *arguments) in _checks(flags.gpu, flags.all):
        if re.search(flags.only, label):
            start, cause = time.perf_counter(), ""
            try:
                check(flags.gpu, *arguments)
            except Exception as error:
                cause = f" FAILED: {(re.findall('ptxas error.*', str(error)) or [repr(error)[:500]])[0]}"
            outcomes.append(not cause)
            print(
                f"{flags.gpu}, JAX {jax.__version__}: {label} ({time.perf_counter() - start:.0f} s){cause}",
                flush=True,
            )
    print(f"{flags.gpu}: {sum(outcomes)} passed, {outcomes.count(False)} failed")
    return 0 if outcomes and all(outcomes) else 1


sys.exit(main())
