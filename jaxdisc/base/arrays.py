"""One source for plain and traced calls: `xp` is `jax.numpy`, except on the host, where it is NumPy.

Compiling a small calculation takes a hundred times as long as doing it, and has to be repeated for every shape. So code
that is written against `xp` and `base.loops` runs in NumPy when `base.programs` finds its input concrete and small, and
is traced by JAX otherwise. `_EXTRAS` lists the few functions that the two libraries lack, or name differently.
"""

from collections.abc import Callable
from contextvars import ContextVar, copy_context
from functools import partial
from importlib import import_module
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdisc.base.types import DType

# --- The functions that differ between NumPy and JAX ---


def _special(name: str) -> Callable[[np.ndarray], np.ndarray]:
    """A function of `scipy.special`, which is slow to import and which most calls never need."""
    return lambda x: getattr(import_module("scipy.special"), name)(x)


def _logsumexp(x: np.ndarray, axis: int = -1) -> np.ndarray:
    """`log(sum(exp(x)))`, with the largest term taken out so that nothing overflows."""
    top = np.nan_to_num(x.max(axis, keepdims=True), neginf=0)
    return np.log(np.exp(x - top).sum(axis)) + top.squeeze(axis)


def _solve(matrix: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """`np.linalg.solve`, except that a singular matrix gives NaN, as it does in JAX."""
    try:
        return np.linalg.solve(matrix, rhs)
    except np.linalg.LinAlgError:
        return np.full_like(rhs, np.nan)


def _window(array: np.ndarray, start: int, count: int, axis: int = 0) -> np.ndarray:
    """A view of `count` entries along an axis, from `start` on."""
    return array[(slice(None),) * axis + (slice(start, start + count),)]


def _overwrite(array: np.ndarray, new: np.ndarray, start: int, axis: int = 0) -> np.ndarray:
    """Write `new` over the window that begins at `start`, in place."""
    _window(array, start, new.shape[axis], axis)[...] = new
    return array


def _overwrite_traced(array: Array, new: Array, start: Array | int, axis: int = 0) -> Array:
    return lax.dynamic_update_slice_in_dim(array, new, start, axis, allow_negative_indices=False)


# For each name, the function on the host and the one in JAX. `window` slices rows or columns from a traced start.
# `overwrite` puts such a slice back, and on the host it does so in place, so its argument must not be read again.
_EXTRAS: dict[str, tuple[Any, Any]] = {
    "matmul": (np.matmul, partial(jnp.matmul, precision=lax.Precision.HIGHEST)),
    "solve": (_solve, jnp.linalg.solve),
    "complex": (lambda real, imaginary: real + 1j * imaginary, lax.complex),
    "erfc": (_special("erfc"), lax.erfc),
    "gammaln": (_special("gammaln"), jax.scipy.special.gammaln),
    "ndtri": (_special("ndtri"), jax.scipy.special.ndtri),
    "logsumexp": (_logsumexp, jax.nn.logsumexp),
    "softmax": (lambda x: np.exp(x - _logsumexp(x)[..., None]), jax.nn.softmax),
    "log_sigmoid": (lambda x: -np.logaddexp(0, -x), jax.nn.log_sigmoid),
    "searchsorted": (np.searchsorted, partial(jnp.searchsorted, method="compare_all")),
    "stop_gradient": (lambda x: x, lax.stop_gradient),
    "barrier": (lambda x: x, lax.optimization_barrier),
    "window": (_window, partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)),
    "overwrite": (_overwrite, _overwrite_traced),
    # NumPy's own takes five times as long on a few numbers.
    "clip": (lambda x, low, high: np.minimum(np.maximum(x, low), high), jnp.clip),
}


# --- The namespace `xp` ---


class _Library(dict[str, Any]):
    """Array functions by name. Any that is not listed is `jax.numpy`'s."""

    def __missing__(self, name: str) -> Any:
        return getattr(jnp, name)


_IN_JAX = _Library({name: pair[1] for name, pair in _EXTRAS.items()}, on_host=False)
_ON_HOST = _Library({name: value for name, value in vars(np).items() if not name.startswith("_")})
_ON_HOST.update({name: pair[0] for name, pair in _EXTRAS.items()}, linalg=np.linalg, on_host=True)
_LIBRARY = ContextVar("library", default=_IN_JAX)


class _Namespace:
    """The array functions that are in force. To the type checker they all give JAX's arrays, as NumPy's act alike."""

    on_host: bool
    inf: float
    nan: float
    float64: type[np.float64]
    dtype: type[np.dtype]
    finfo: type[np.finfo]
    result_type: Callable[..., np.dtype]
    ndim: Callable[..., int]
    shape: Callable[..., tuple[int, ...]]
    broadcast_arrays: Callable[..., list[Array]]
    meshgrid: Callable[..., list[Array]]
    split: Callable[..., list[Array]]
    # These are modules or types, or they take or give pytrees or functions.
    add: Any
    int32: type
    uint32: type
    barrier: Any
    linalg: Any
    stop_gradient: Any
    vectorize: Any

    def __getattribute__(self, name: str) -> Callable[..., Array]:
        return _LIBRARY.get()[name]


xp = _Namespace()


def _call_with(library: _Library, function: Callable[..., object], *arguments: object) -> Any:
    """The function's result, with `xp` as this library. As in JAX, NaN and infinity arise in silence.

    Both settings are made in a copy of the context, which is thrown away. So even an interrupt cannot leave them on.
    """

    def call() -> Any:
        _LIBRARY.set(library)
        np.seterr(all="ignore")
        return function(*arguments)

    return copy_context().run(call)


call_on_host = partial(_call_with, _ON_HOST)
call_in_jax = partial(_call_with, _IN_JAX)


# --- Moving arrays between the two ---


def to_host(tree: object, dtype: DType) -> Any:
    """The pytree with JAX's arrays turned into NumPy's. A float with no precision of its own takes `dtype`."""

    def convert(leaf: object) -> Any:
        if type(leaf) is float:
            return dtype.type(leaf)
        if not isinstance(leaf, jax.Array):
            return leaf
        is_weak_float = leaf.weak_type and leaf.dtype.kind == "f"
        return np.asarray(leaf, dtype if is_weak_float else None)

    return jax.tree.map(convert, tree)


def to_device(tree: object, device: Any = None) -> Any:
    """The pytree with NumPy's arrays turned into JAX's. Whatever is handed to a user goes through here."""
    leaves, structure = jax.tree.flatten(tree)
    places = [k for k, leaf in enumerate(leaves) if isinstance(leaf, np.ndarray | np.generic)]
    moved = jax.device_put([leaves[k] for k in places], device)
    for k, array in zip(places, moved, strict=True):
        leaves[k] = array
    return jax.tree.unflatten(structure, leaves)
