"""Every interface of JAX that jaxdisc uses and that JAX does not promise to keep.

JAX moves these between its modules, so each is looked for in all the places where it has lived. Where one is gone,
`import jaxdisc` still works: either something slower stands in, or the call that needs it says what is missing.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import cache
from importlib import import_module
from typing import Any

import jax
from jax import Array, lax

_HOMES = (
    "jax.extend.core",
    "jax.core",
    "jax.custom_batching",
    "jax._src.core",
    "jax._src.custom_batching",
    "jax.experimental.compilation_cache.compilation_cache",
    "jax._src.compilation_cache",
    "jaxlib.utils",
)


@cache
def found(name: str) -> Any:
    """What JAX has under this name, or `None`."""
    for home in _HOMES:
        # Reading the module's dictionary passes over a name that is only kept there to give a warning.
        with suppress(ImportError, KeyError):
            return vars(import_module(home))[name]
    return None


def needed(name: str) -> Any:
    """What JAX has under this name, for a call that cannot do without it."""
    if found(name) is None:
        raise ImportError(
            f"This needs {name}, which JAX {jax.__version__} lacks. Upgrade jaxdisc or downgrade JAX."
        )
    return found(name)


# --- Transformations ---


def _class_of_tracers() -> type:
    """The base class of traced values, read off one of them."""
    classes: list[type] = []
    jax.eval_shape(lambda x: classes.extend(type(x).__mro__), 0.0)
    return [x for x in classes if "Tracer" in x.__name__][-1]


Tracer: Any = found("Tracer") or _class_of_tracers()


def eval_context() -> AbstractContextManager[None]:
    """A block that computes concrete results, even inside the caller's `jit`, `vmap` or `grad`."""
    return (found("eval_context") or jax.ensure_compile_time_eval)()


@cache
def _untraced() -> type:
    """The type of the current trace when no transformation is in force."""
    with eval_context(), needed("take_current_trace")() as trace:
        return type(trace)


def is_eager() -> bool:
    """Whether no `jit`, `vmap` or `grad` is in force, so that a program runs when it is called."""
    take_current_trace = found("take_current_trace")
    if take_current_trace is None:
        # Every call is then compiled as if it were traced, which is slower and gives the same results.
        return False
    with take_current_trace() as trace:
        return type(trace) is _untraced()


def with_batching_rule(function: Callable[..., object], rule: Callable[..., object]) -> Callable[..., Any]:
    """The function, with `rule(count, batched, *arguments)` as its form under `vmap`. Without the rule it is slower."""
    if found("custom_vmap") is None:
        return function
    batched = found("custom_vmap")(function)
    batched.def_vmap(rule)
    return batched


# --- Values that vary between the devices of a `shard_map` ---


def varying_axes(aval: object) -> frozenset[str]:
    """The axes of the mesh over which a value of this type varies. Versions of JAX keep them in different places."""
    return getattr(getattr(aval, "mat", None), "varying", None) or getattr(aval, "vma", frozenset())


def marked_varying(x: Array, axes: tuple[str, ...]) -> Array:
    """The array, with a type that says that it varies over these axes too."""
    return lax.pcast(x, axes, to="varying") if hasattr(lax, "pcast") else vars(lax)["pvary"](x, axes)
