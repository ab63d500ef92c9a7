"""Where a calculation runs: in NumPy on the host, as a compiled program, or inside the caller's trace.

Most scripts call a method once, so compiling is the time that users feel. Small work on concrete input therefore runs
on the host, from the same source as its traced form (see `base.arrays`). What has to be JAX's, such as the solver or a
density that the user wrote, is sent from there in blocks of a fixed shape, so that it is compiled once.

Only the programs that were used last are kept. Each holds memory, any function of the user's that it was made from, and
dozens of memory mappings, of which Linux allows a process 65,530.

The heart of the file is `Program.__call__`, which makes the choice. `in_blocks`, at the end, sends work from the host.
"""

import itertools
import os
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, lru_cache, partial, update_wrapper
from typing import Any

import jax
import numpy as np
from jax.sharding import PartitionSpec

from jaxdisc.base.arrays import call_in_jax, call_on_host, to_device, to_host, xp
from jaxdisc.base.checks import committed_device, float_dtype
from jaxdisc.base.unstable import is_eager

Function = Callable[..., Any]


# --- Which transformations and modes are in force ---

_UNCHANGED = nullcontext()


def explicit_axes() -> bool:
    """Whether the user has set a mesh whose arrays carry their sharding in their type."""
    return bool(jax.sharding.get_abstract_mesh().explicit_axes)


def is_plain() -> bool:
    """Whether results may be computed on the host: no transformation is in force, and no mesh with explicit axes."""
    return xp.on_host or (is_eager() and not explicit_axes())


@contextmanager
def unchecked() -> Iterator[None]:
    """A block, or a decorated function, that JAX's debugging modes leave alone."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def without_nan_checks() -> AbstractContextManager:
    """`unchecked`, at no cost while those modes are off. NaN and infinity are ordinary marks between programs."""
    is_debugging = jax.config.jax_debug_nans or jax.config.jax_debug_infs  # type: ignore[attr-defined]
    return unchecked() if is_debugging else _UNCHANGED


# --- Programs ---

# How many programs are kept from plain calls, and how many from calls under `jit`, `vmap` or `grad`.
_KEPT_PLAIN, _KEPT_TRACED = 128, 512


@cache
def _options() -> dict[str, object]:
    """Options for the CPU's compiler, which together halve the time of a first call.

    Most programs then run about as fast, but some a third slower, and those are marked `thorough`.
    What the user has set in `XLA_FLAGS` stands.
    """
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, object] = {}
    if jax.__version_info__ < (0, 10):
        options["xla_cpu_use_fusion_emitters"] = False
    options["xla_backend_optimization_level"] = 1
    # XLA cuts a program into 32 parts to compile at once, which only pays if there are cores for them.
    options["xla_cpu_parallel_codegen_split_count"] = min(2 * (os.cpu_count() or 1), 32)
    users_flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in users_flags}


def _jit(function: Function, form: str, signature: Hashable, *static: Hashable) -> Function:
    """A jitted function of its own for one signature. JAX frees all that it made from it when it is dropped.

    `signature` serves only as a key of the caches below. `form` is "explicit" under a mesh with explicit axes, "quick"
    to compile with `_options`, and otherwise "default".
    """
    bound = partial(function, *static)
    if form == "explicit":
        # Under a mesh with explicit axes, a program leaves its sharding to the compiler, and returns whole arrays.
        return jax.jit(jax.sharding.auto_axes(bound, out_sharding=PartitionSpec()))
    # JAX allows options for the compiler only outside any other transformation.
    return jax.jit(bound, compiler_options=dict(_options()) if form == "quick" else None)


@lru_cache(_KEPT_PLAIN)
def _calls(*_: Hashable) -> Iterator[int]:
    """The counter of the calls with one signature."""
    return itertools.count()


_plain_jit = lru_cache(_KEPT_PLAIN, typed=True)(_jit)
_traced_jit = lru_cache(_KEPT_TRACED, typed=True)(_jit)


def on_host(function: Function, *arguments: object) -> Any:
    """`function(*arguments)` in NumPy. The result stays in NumPy, unless an argument is committed to a device."""
    if xp.on_host:
        return function(*arguments)
    device = committed_device(arguments)
    arguments = to_host(arguments, float_dtype(arguments))
    result = call_on_host(function, *arguments)
    return result if device is None else to_device(result, device)


class Program:
    """A function that runs on the host if it may, and is jitted otherwise. `program` makes it."""

    def __init__(
        self, function: Function, static: int, host: Function, thorough: bool, compile_after: int
    ) -> None:
        update_wrapper(self, function)
        self._function = function
        self._static = static
        self._suits_host = host
        self._thorough = thorough
        self._compile_after = compile_after

    def _split(self, arguments: tuple) -> tuple[tuple, tuple]:
        """The static arguments and the dynamic ones."""
        return arguments[: self._static], arguments[self._static :]

    def _jitted(self, kept: Function, form: str, arguments: tuple) -> Any:
        """Call the jitted function that the cache `kept` holds for arguments of these shapes."""
        static, dynamic = self._split(arguments)
        leaves, structure = jax.tree.flatten(dynamic)
        signature = (structure, *[getattr(leaf, "shape", ()) for leaf in leaves])
        jitted = kept(self._function, form, signature, *static)
        return jitted(*dynamic)

    def _outermost(self, arguments: tuple) -> Any:
        """Run compiled, outside any transformation. Only there can the compiler be given options."""
        option_names = [] if self._thorough else list(_options())
        if option_names:
            try:
                return self._jitted(_plain_jit, "quick", arguments)
            except jax.errors.JaxRuntimeError as error:
                if not any(name in str(error) for name in option_names):
                    raise
                # This XLA lacks one of the options, so all programs do without them from here on.
                _options().clear()
        return self._jitted(_plain_jit, "default", arguments)

    def _is_due(self, arguments: tuple) -> bool:
        """Count a call that suits the host, and say whether there have been enough like it to compile it."""
        if not self._compile_after:
            return False
        static, dynamic = self._split(arguments)
        leaves, structure = jax.tree.flatten(dynamic)
        calls = _calls(self._function, static, structure, float_dtype(leaves), *map(np.shape, leaves))
        return next(calls) >= self._compile_after

    def __call__(self, *arguments: object) -> Any:
        if is_plain() and self._suits_host(*arguments) and not self._is_due(arguments):
            if xp.on_host:
                return self._function(*arguments)
            static, dynamic = self._split(arguments)
            return on_host(partial(self._function, *static), *dynamic)
        if xp.on_host:
            # The caller is on the host but this work is not, so it is compiled, and its result is brought back.
            _, dynamic = self._split(arguments)
            return to_host(call_in_jax(self, *arguments), float_dtype(dynamic))
        if explicit_axes():
            kept = _plain_jit if is_eager() else _traced_jit
            return self._jitted(kept, "explicit", arguments)
        if not is_eager():
            return self._jitted(_traced_jit, "default", arguments)
        with without_nan_checks():
            return self._outermost(arguments)


def always(*_: object) -> bool:
    """The `host` of a program that is small whatever its arguments."""
    return True


def if_there(*_: object) -> bool:
    """The `host` of a program that stays on the host when it is called from there, and is compiled otherwise."""
    return xp.on_host


def program(
    static: int = 0,
    host: Function = lambda *_: False,
    thorough: bool = False,
    compile_after: int = 0,
) -> Callable[[Function], Program]:
    """Decorate a function as a `Program`.

    Args:
        static: How many leading arguments are static.
        host: Takes the arguments, and says whether a plain call runs on the host. By default none does.
        thorough: Whether it needs all of the compiler's optimization, as loops over gathers and scatters do. The
            savings problem is up to a fifth slower without.
        compile_after: After how many calls with the same shapes it leaves the host, if ever. By then they have taken
            about as long as compiling does. A count, unlike the clock, gives a script the same digits on every run.
    """
    return partial(Program, static=static, host=host, thorough=thorough, compile_after=compile_after)


# --- Fixed shapes, which compile once ---


@program(static=2)
def _block(function: Function, static: tuple[Hashable, ...], shared: object, rows: Any) -> Any:
    return jax.vmap(partial(function, *static, shared))(rows)


def divide_up(count: int, size: int) -> int:
    """The quotient, rounded up."""
    return -(-count // size)


def padded_length(count: int) -> int:
    """A length to fill data up to, so that most new lengths compile nothing. Long data grows by under a quarter."""
    step = max(2 ** (count.bit_length() - 3), 64)
    return divide_up(count, step) * step


def in_blocks(function: Function, static: tuple[Hashable, ...], shared: object, rows: Any, size: int) -> Any:
    """Call `function(*static, shared, row)` for each row from the host, by a program that takes `size` at a time.

    The last block is filled up with copies of the last row, so the number of rows never causes a compilation.
    """
    count = len(jax.tree.leaves(rows)[0])

    def block(start: int) -> Any:
        stop = start + size
        index = slice(start, stop) if stop <= count else np.minimum(np.arange(start, stop), count - 1)
        return _block(function, static, shared, jax.tree.map(lambda x: x[index], rows))

    # All blocks are sent before any is read, so a device never waits for the host.
    blocks = [call_in_jax(block, start) for start in range(0, count, size)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *blocks)
