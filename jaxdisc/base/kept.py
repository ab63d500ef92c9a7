"""Compile a function that closes over the user's code and data, once for each thing that it computes.

`jax.jit` keeps a program by the function's identity. A new closure then compiles again, and an old one goes on serving
data that have changed since. So `compiled` traces the function every time, which is quick, and keeps the program by
what the trace holds. The arrays that the function reads from outside become arguments of that program.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np

from jaxdisc.base.programs import program
from jaxdisc.base.unstable import needed

# These operations also carry rules for transformations, which a program that is only run never reads.
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")
# JAX keeps the traces of inner programs, so most of a second trace has been seen before.
_SEEN: WeakKeyDictionary[object, Hashable] = WeakKeyDictionary()


def _by_value(array: Any) -> Hashable:
    if jax.dtypes.issubdtype(jax.typeof(array).dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return sha256(np.asarray(array).tobytes()).digest()


def _described(value: object) -> Hashable:
    """A parameter of an operation, in a form that is equal for equal calculations. Any other goes by its identity."""
    if isinstance(value, needed("ClosedJaxpr")):
        return _outline(value.jaxpr), *map(_by_value, value.consts)
    if isinstance(value, needed("Jaxpr")):
        return _outline(value)
    if isinstance(value, tuple | list):
        return tuple(map(_described, value))
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, _by_value(value)
    return value if isinstance(value, Hashable) else object()


def _outline(jaxpr: Any) -> Hashable:
    """A trace's operations, with its variables numbered in order."""
    if jaxpr in _SEEN:
        return _SEEN[jaxpr]
    numbers: dict[object, int] = {}

    def named(x: Any) -> Hashable:
        return x.aval, _by_value(x.val) if isinstance(x, needed("Literal")) else numbers.setdefault(
            x, len(numbers)
        )

    lines: list[Hashable] = [tuple(map(named, (*jaxpr.constvars, *jaxpr.invars)))]
    for operation in jaxpr.eqns:
        parameters = operation.params.items()
        if operation.primitive.name in _WITH_RULES:
            parameters = [
                (key, x) for key, x in parameters if isinstance(x, (needed("ClosedJaxpr"), needed("Jaxpr")))
            ]
        variables = tuple(map(named, (*operation.invars, *operation.outvars)))
        lines.append((operation.primitive, variables, _described(list(parameters))))
    lines.append(tuple(map(named, jaxpr.outvars)))
    # A frozen set remembers its hash, so a program that is called often is looked up quickly.
    _SEEN[jaxpr] = frozenset([tuple(lines)])
    return _SEEN[jaxpr]


@dataclass(frozen=True)
class _Trace:
    outline: Hashable
    jaxpr: Any = field(compare=False)


@program(static=1)
def _run(trace: _Trace, constants: list[object], arguments: list[object]) -> list[object]:
    return needed("jaxpr_as_fun")(needed("ClosedJaxpr")(trace.jaxpr, constants))(*arguments)


def fingerprint(closed: Any) -> Hashable:
    """What is equal for two traces only if they compute the same thing from the same outside data."""
    return _described(closed)


def compiled(function: Callable[..., object], *examples: Any) -> Callable[..., Any]:
    """The function, compiled for arguments like these. It sees outside data as they are now, and has no derivative."""
    # JAX would reuse its trace of a function that it has seen, so it gets a new one.
    closed, shapes = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*examples)
    trace, structure = _Trace(_outline(closed.jaxpr), closed.jaxpr), jax.tree.structure(shapes)
    constants = [x if isinstance(x, jax.Array) else jax.device_put(np.array(x)) for x in closed.consts]
    return lambda *arguments: jax.tree.unflatten(
        structure, _run(trace, constants, jax.tree.leaves(arguments))
    )


def call(function: Callable[..., object], *arguments: object) -> Any:
    """The result of one call of the `compiled` function."""
    return compiled(function, *arguments)(*arguments)
