"""What differs between a plain call and one under `jit`, `vmap` or `grad`."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import jax
from jax.extend import core

# JAX 0.7 has it in another module.
take_current_trace = getattr(core, "take_current_trace", None) or vars(jax.core)["take_current_trace"]
with jax.core.eval_context(), take_current_trace() as _trace:
    _UNTRACED = type(_trace)


def is_eager() -> bool:
    """Whether no `jit`, `vmap` or `grad` is in force, so that a program runs when it is called."""
    with take_current_trace() as trace:
        return type(trace) is _UNTRACED


def explicit_axes() -> bool:
    """Whether the user has set a mesh whose arrays carry their sharding in their type."""
    return bool(jax.sharding.get_abstract_mesh().explicit_axes)


_UNCHANGED = nullcontext()


@contextmanager
def unchecked() -> Iterator[None]:
    """A block, or a decorated function, that JAX's debugging modes leave alone."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def without_nan_checks() -> AbstractContextManager:
    """`unchecked`, at no cost while those modes are off. NaN and infinity are ordinary marks between programs."""
    return unchecked() if jax.config.jax_debug_nans or jax.config.jax_debug_infs else _UNCHANGED  # type: ignore[attr-defined]
