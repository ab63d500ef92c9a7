"""Small compiled programs, joined by Python when the input is concrete.

Most scripts call a method once, so compiling is the time that users feel. A call is therefore split into
programs that are compiled only if it reaches them, and that other sizes and families share. Under tracing the
same programs are inlined into the caller's.
"""

import gc
import os
import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial, update_wrapper, wraps
from typing import Any

import jax
from jax.sharding import PartitionSpec

from jaxdisc.base.mappings import keeper
from jaxdisc.base.progress import waiting
from jaxdisc.base.tracing import explicit_axes, is_eager, without_nan_checks

Function = Callable[..., Any]

# Up to this many numbers, machine code that is not optimized costs under a millisecond more.
_LIGHT_WORK = 1024


def _options(light: bool) -> dict[str, Any]:
    """Options for the CPU, which together halve a first call. Level 1 runs these programs as fast as the default does.

    Each of the three saves a first VAR a tenth or more. What the user has set in `XLA_FLAGS` stands.
    """
    if jax.default_backend() != "cpu":
        return {}
    older = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 10) else {}
    options: dict[str, Any] = older | {"xla_backend_optimization_level": 0 if light else 1}
    # XLA cuts a program into 32 parts to compile at once, which only pays if there are cores for them.
    options["xla_cpu_parallel_codegen_split_count"] = min(max((os.cpu_count() or 1) // 2, 1), 32)
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


def _uncollected(function: Function) -> Function:
    """The function, traced without garbage collection, which would find nothing there.

    Once a script has imported large libraries, a full collection adds about 0.3 s to a first call.
    """

    @wraps(function)
    def traced(*arguments: Any) -> Any:
        keeper.fresh += 1
        collecting = gc.isenabled()
        gc.disable()
        try:
            return function(*arguments)
        finally:
            if collecting:
                gc.enable()

    return traced


class Program:
    """A jitted function, with quick compilation where it is the outermost one. `program` makes it."""

    def __init__(
        self, function: Function, doing: str, static: int, work: Callable[..., float] | None, thorough: bool
    ) -> None:
        update_wrapper(self, function)
        self._jit = partial(jax.jit, _uncollected(function), static_argnums=tuple(range(static)))
        self._inner, self._doing, self._work = self._jit(), doing, work

        def automatic(*arguments: Any) -> Any:
            whole = partial(function, *arguments[:static])
            return jax.sharding.auto_axes(whole, out_sharding=PartitionSpec())(*arguments[static:])

        # Under a mesh with explicit axes, a program leaves its sharding to the compiler, and returns whole arrays.
        self._explicit = jax.jit(automatic, static_argnums=tuple(range(static)))
        self._variants: dict[bool, Any] = dict.fromkeys((False, True), self._inner) if thorough else {}
        self._compiling: dict[Hashable, threading.Thread] = {}
        keeper.releases.append(self._release)

    def _wait(self) -> None:
        for thread in tuple(self._compiling.values()):
            thread.join()

    def _release(self) -> None:
        self._wait()
        for variant in tuple(self._variants.values()):
            variant.clear_cache()

    def _outermost(self, arguments: tuple) -> Any:
        light = self._work is None or self._work(*arguments) <= _LIGHT_WORK
        if light not in self._variants:
            self._variants[light] = self._jit(compiler_options=_options(light))
        return self._variants[light]

    def __call__(self, *arguments: Any) -> Any:
        if explicit_axes():
            return self._explicit(*arguments)
        if not is_eager():
            return self._inner(*arguments)
        with waiting(self._doing), without_nan_checks():
            keeper.make_room()
            self._wait()
            return self._outermost(arguments)(*arguments)

    def precompile(self, key: Hashable, arguments: Callable[[], tuple]) -> None:
        """Compile on another core, once per key, for a call that will follow. That saves a first VAR a third.

        The arrays among the arguments may be mere shapes.
        """
        if key not in self._compiling and not (jax.config.jax_disable_jit or explicit_axes()):  # type: ignore[attr-defined]
            coming = arguments()
            with waiting(self._doing):
                lowered = self._outermost(coming).lower(*coming)
            # Another thread may wait for it as soon as it is listed, so it starts first.
            (thread := threading.Thread(target=_compile, args=(lowered,))).start()
            self._compiling[key] = thread


def _compile(lowered: Any) -> None:
    # JAX remembers the result. A failure is met again, and raised, by the call itself.
    with suppress(Exception):
        lowered.compile()


def program(
    doing: str, static: int = 0, work: Callable[..., float] | None = None, thorough: bool = False
) -> Callable[[Function], Program]:
    """Decorate a function as a `Program`.

    Args:
        doing: What to tell a user who is kept waiting.
        static: How many leading arguments are static.
        work: Takes the arguments, and returns roughly how many numbers the program handles. By default, few.
        thorough: Whether it needs all of the compiler's optimization, as loops over gathers and scatters do. The
            savings problem is up to a fifth slower without.
    """
    return partial(Program, doing=doing, static=static, work=work, thorough=thorough)


def heavy(*_: Any) -> float:
    """The `work` of a program that is always worth optimizing."""
    return float("inf")
