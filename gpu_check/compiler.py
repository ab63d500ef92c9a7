"""GPUs that exist only as descriptions, and what the compiler says of a program for them."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax._src.interpreters import mlir
from jax.experimental import topologies
from jax.extend.core import jaxpr_as_fun

_SHARED = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "shared_memory_per_block": 49152,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
    "fpus_per_core": 64,
}
GPUS = {
    "T4": {
        "cuda_compute_capability": "{ major: 7 minor: 5 }",
        "core_count": 40,
        "clock_rate_ghz": 1.59,
        "shared_memory_per_core": 65536,
        "shared_memory_per_block_optin": 65536,
        "threads_per_core_limit": 1024,
        "memory_bandwidth": 320 * 10**9,
        "l2_cache_size": 4 * 2**20,
        "device_memory_size": 15 * 2**30,
    },
    "A100": {
        "cuda_compute_capability": "{ major: 8 minor: 0 }",
        "core_count": 108,
        "clock_rate_ghz": 1.41,
        "shared_memory_per_core": 167936,
        "shared_memory_per_block_optin": 166912,
        "threads_per_core_limit": 2048,
        "memory_bandwidth": 1555 * 10**9,
        "l2_cache_size": 40 * 2**20,
        "device_memory_size": 39 * 2**30,
    },
    "H100": {
        "cuda_compute_capability": "{ major: 9 minor: 0 }",
        "core_count": 132,
        "fpus_per_core": 128,
        "clock_rate_ghz": 1.98,
        "shared_memory_per_core": 233472,
        "shared_memory_per_block_optin": 232448,
        "threads_per_core_limit": 2048,
        "memory_bandwidth": 3350 * 10**9,
        "l2_cache_size": 50 * 2**20,
        "device_memory_size": 79 * 2**30,
    },
}


@cache
def devices(gpu: str) -> list[Any]:
    """Eight of a kind, to compile for."""
    fields = " ".join(f"{key}: {value}" for key, value in (_SHARED | GPUS[gpu]).items())
    text = f'platform_name: "CUDA" device_description_str: "{gpu}" gpu_device_info {{ {fields} }}'
    return topologies.get_topology_desc(platform="cuda", target_config=text, topology="1x1x8").devices


def mesh(gpu: str, count: int = 1) -> jax.sharding.Mesh:
    """A mesh of the first few."""
    return jax.sharding.Mesh(np.array(devices(gpu)[:count]), "states")


def compiled(function: Callable[..., Any], arguments: Any, on: jax.sharding.Mesh) -> Any:
    """The executable of a function, for arguments like these. One with no sharding is whole on every device."""
    whole = jax.sharding.NamedSharding(on, jax.sharding.PartitionSpec())

    def abstract(x: Any) -> jax.ShapeDtypeStruct:
        weak, own = getattr(x, "weak_type", False), isinstance(x, jax.ShapeDtypeStruct) and x.sharding
        return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=own or whole, weak_type=weak)

    # A program with no argument would be compiled for the CPU.
    anchored = jax.jit(lambda _, *rest: function(*rest), keep_unused=True)
    lowered = anchored.lower(*jax.tree.map(abstract, (np.int32(0), *arguments)))
    return lowered.compile()


class Program(NamedTuple):
    """A program that a call compiled for the CPU, as a function and the shapes of its arguments."""

    name: str
    function: Callable[..., Any]
    arguments: list[Any]


@contextmanager
def recorded() -> Iterator[list[Program]]:
    """Yields a list that collects every program that is compiled in the block, however small."""
    programs: list[Program] = []
    lower = mlir.lower_jaxpr_to_module

    def record(name: str, jaxpr: Any, **options: Any) -> Any:
        programs.append(Program(name, jaxpr_as_fun(jaxpr), list(jaxpr.in_avals)))
        return lower(name, jaxpr, **options)

    mlir.lower_jaxpr_to_module = record
    try:
        yield programs
    finally:
        mlir.lower_jaxpr_to_module = lower


class Figures(NamedTuple):
    """What the compiler made of a program.

    Attributes:
        kernels: The fused kernels and library calls in its text. One in a loop counts once.
        loops: Its loops.
        waiting: The loops whose length is not known when compiling. At each turn of one, the GPU waits for the host.
        peak: The bytes that it needs on each device: arguments, results and working memory.
    """

    kernels: int
    loops: int
    waiting: int
    peak: int

    @classmethod
    def of(cls, executable: Any) -> "Figures":
        text, memory = executable.as_text(), executable.memory_analysis()
        loops = re.findall(r" while\(.*", text)
        held = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
        return cls(
            len(re.findall(r" (?:fusion|custom-call|sort)\(", text)),
            len(loops),
            sum("known_trip_count" not in loop for loop in loops),
            held + memory.temp_size_in_bytes,
        )
