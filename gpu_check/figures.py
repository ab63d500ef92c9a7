"""The tables of docs/internals.md, from the compiler's own output."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxdisc as jd
from benchmarks.measure import named_var
from gpu_check import compiler
from gpu_check.compiler import Figures
from jaxdisc.cli.device_jobs import dense_var


def _size(count: float) -> str:
    return (
        f"{count / 1e9:.2g} GB"
        if count >= 1e8
        else f"{count / 1e6:.2g} MB"
        if count >= 1e5
        else f"{count / 1e3:.0f} kB"
    )


def _stack(process: Any, count: int) -> Any:
    return jax.tree.map(lambda x: np.broadcast_to(x, (count, *np.shape(x))), process)


def main_jobs(gpu: str) -> Iterator[str]:
    """Each is one program, in float64."""
    ar1, var = _stack(jd.AR1(rho=0.9, sigma=0.1), 10_000), named_var("schmitt_grohe_uribe")
    four, six = dense_var(4), dense_var(6)
    small, large, one = jd.fit_grid(var, 9), jd.fit_grid(six, 11), jax.tree.map(lambda x: x[0], ar1)

    def price(process: jd.VAR) -> Any:
        return jd.models.LucasTree(beta=0.9, gamma=2).price_dividend(jd.maxent(process, grid=small)).sum()

    def wealth(process: jd.AR1) -> Any:
        return (
            jd.models.Savings(beta=0.95, gamma=2).solve(jd.to_levels(jd.maxent(process, 11))).aggregate_assets
        )

    jobs: dict[str, tuple[Callable[..., Any], Any]] = {
        "AR(1), n 9": (lambda x: jd.maxent(x, 9), one),
        "10,000 AR(1)s, n 41": (jax.vmap(lambda x: jd.maxent(x, 41)), ar1),
        "two-variable VAR, n 9, with every stage of the search": (lambda x: jd.maxent(x, 9), var),
        "10,000 of them on a pinned grid": (
            jax.vmap(lambda x: jd.maxent(x, grid=small)),
            _stack(var, 10_000),
        ),
        "four variables, n 15, even grid": (lambda x: jd.maxent(x, 15, grid="even"), four),
        "six variables, n 11, pinned grid": (lambda x: jd.maxent(x, grid=large), six),
        "`stationary`, 81 states": (jd.Chain.stationary, jd.maxent(var, grid=small)),
        "`stationary`, 14,641 states": (jd.Chain.stationary, jd.maxent(four, 11)),
        "a Lucas tree's price on 81 states, and its gradient": (jax.value_and_grad(price), var),
        "a savings problem, 11 x 300": (wealth, one),
    }
    yield "| job | kernels | loops | of unknown length | peak memory |\n| --- | --- | --- | --- | --- |"
    for name, (function, argument) in jobs.items():
        found = Figures.of(
            compiler.compiled(function, [jax.tree.map(np.asarray, argument)], compiler.mesh(gpu))
        )
        yield f"| {name} | {found.kernels} | {found.loops} | {found.waiting} | {_size(found.peak)} |"


def spread_chain(gpu: str, size: int, n: int) -> dict[str, int]:
    """The bytes on each of eight devices for a VAR's chain in float32: stored, and at the peak of each operation."""
    process, mesh = dense_var(size).astype(np.dtype("float32")), compiler.mesh(gpu, 8)
    grid = jd.fit_grid(process, n)
    build = compiler.compiled(lambda x: jd.maxent(x, grid=grid, mesh=mesh), [process], mesh)
    chain = jax.tree.map(
        lambda x, sharding: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding),
        build.out_info,
        build.output_shardings,
    )
    vector = jax.ShapeDtypeStruct((n**size,), np.float32)
    peaks = {"chain": build.memory_analysis().output_size_in_bytes, "building": Figures.of(build).peak}
    for name, arguments in {
        "expect": [chain, vector],
        "push": [chain, vector],
        "stationary": [chain],
    }.items():
        peaks[name] = Figures.of(compiler.compiled(getattr(jd.Chain, name), arguments, mesh)).peak
    return peaks


def memory_row(size: int, n: int, peaks: dict[str, int]) -> str:
    """A line of the table of memory."""
    return f"| {size}, {n} | {n**size:,} | {' | '.join(map(_size, peaks.values()))} |"


def memory(gpu: str) -> Iterator[str]:
    """That table."""
    yield "| K, n | states | the chain | building | `expect` | `push` | `stationary` |\n" + "| --- " * 7 + "|"
    for size, n in ((6, 11), (7, 11), (8, 11)):
        yield memory_row(size, n, spread_chain(gpu, size, n))
