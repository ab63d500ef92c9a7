"""Turn what users type into arrays and numbers, or into an error that names the cause.

A value may be concrete or traced, and only a concrete one can be inspected. So shapes and types are checked at once,
while a condition on a value is a `Rule`: it raises an error if the value is concrete, and makes the output NaN if not.

Checks run on every call, and for a small chain they could cost more than building it. That is why several functions
begin with a short cut for the common case. The sections inspect values, convert them, check options, and state rules.
"""

import difflib
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import cache, reduce, wraps
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdisc.base.arrays import xp
from jaxdisc.base.types import DType
from jaxdisc.base.unstable import Tracer

Function = TypeVar("Function", bound=Callable[..., Any])
# This gives a pytree's leaves and structure, as `jax.tree.flatten` does, but without the cost of its wrappers.
_flatten = jax.tree_util.default_registry.flatten
# Whole numbers must stay below this.
_LARGEST = 10**18
_FLOAT32, _FLOAT64 = jnp.dtype("float32"), jnp.dtype("float64")
# A message shows at most this many entries of a list, and this many characters of a value.
_SHOWN_ENTRIES = 12
_SHOWN_CHARACTERS = 200


# --- Inspecting values ---


def is_traced(*trees: object) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be inspected."""
    leaves, _ = _flatten(trees)
    return any(isinstance(leaf, Tracer) for leaf in leaves)


def committed_device(*trees: object) -> Any:
    """The device that a leaf is committed to, so that results must go there too, or `None`."""
    leaves, _ = _flatten(trees)
    for leaf in leaves:
        committed = not isinstance(leaf, float | Tracer) and isinstance(leaf, Array) and leaf.committed
        if committed and len(leaf.devices()) == 1:
            return leaf.device if isinstance(leaf.device, jax.Device) else None
    return None


def stays_on_device(function: Function) -> Function:
    """Decorate a function that works on the host, so that its result goes to the device of a committed argument."""

    @wraps(function)
    def placed(*arguments: object, **options: object) -> Any:
        result = function(*arguments, **options)
        device = committed_device(arguments, options)
        return result if device is None else jax.device_put(result, device)

    return cast(Function, placed)


def show(value: object) -> str:
    """A value on one line, short enough for a message or a repr."""
    if is_traced(value):
        return "<traced>"

    def text(item: object) -> str:
        if isinstance(item, list):
            entries = [text(entry) for entry in item[:_SHOWN_ENTRIES]]
            if len(item) > _SHOWN_ENTRIES:
                entries.append("...")
            return f"[{', '.join(entries)}]"
        return f"{item:.8g}" if isinstance(item, float) else repr(item)

    line = text(value.tolist() if hasattr(value, "tolist") else value)
    if len(line) <= _SHOWN_CHARACTERS:
        return line
    return line[: _SHOWN_CHARACTERS - 3] + "..."


def is_sequence(value: object) -> bool:
    """Whether a value holds several entries, and not just one number."""
    return isinstance(value, list | tuple | range) or bool(getattr(value, "shape", ()))


# --- Converting values ---


def plain(value: object) -> Any:
    """An array for a pandas, polars, sparse or masked value, with NaN for what is missing. Others are unchanged."""
    if isinstance(value, np.ma.MaskedArray):
        # The array needs a type that can hold NaN. Integers and booleans become floats.
        if value.dtype.kind in "iub":
            value = value.astype(float)
        elif value.dtype.kind != "f":
            value = value.astype(object)
        return np.ma.filled(value, np.nan)
    if hasattr(value, "toarray"):
        return value.toarray()
    if not hasattr(value, "to_numpy"):
        return value
    array = value.to_numpy()
    if array.dtype == object and hasattr(value, "isna"):
        return np.where(np.asarray(value.isna()), np.nan, array)
    return array


@cache
def _float_size(dtype: DType) -> int:
    """The bytes of a floating dtype, and zero for any other."""
    return dtype.itemsize if jnp.issubdtype(dtype, jnp.floating) else 0


def float_dtype(*values: object) -> DType:
    """The widest explicit floating dtype among `values`, and JAX's default if there is none."""
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return _FLOAT32
    widest = 0
    leaves, _ = _flatten(values)
    for leaf in leaves:
        is_python_float = isinstance(leaf, float) and not hasattr(leaf, "dtype")
        if is_python_float:
            continue
        if not isinstance(leaf, np.ndarray | np.generic | Array):
            leaf = plain(leaf)
        if hasattr(leaf, "dtype") and not getattr(leaf, "weak_type", False):
            widest = max(widest, _float_size(leaf.dtype))
    return _FLOAT32 if 0 < widest <= 4 else _FLOAT64


def _is_not_real(leaf: object) -> bool:
    """Whether a leaf is plainly something other than real numbers."""
    if leaf is None or isinstance(leaf, str | bytes | bool | complex):
        return True
    # These are NumPy's kinds for complex numbers, bytes, text, dates and durations.
    dtype = getattr(leaf, "dtype", None)
    return getattr(dtype, "kind", "f") in "cSUMm"


def as_array(name: str, value: object, dtype: Any = None) -> Array:
    """A list, NumPy, JAX or pandas value as a floating array."""
    nested = isinstance(value, list | tuple) and is_sequence(next(iter(value), 0))
    value = jax.tree.map(plain, value) if nested else plain(value)
    leaves = jax.tree.leaves(value, is_leaf=lambda leaf: leaf is None)
    if any(map(_is_not_real, leaves)):
        raise TypeError(f"{name}={show(value)} is not made of real numbers: pass numbers.")
    try:
        if is_traced(value):
            return jnp.asarray(value, dtype or float_dtype(value))
        dtype = dtype or float_dtype(value)
        if xp.on_host:
            return xp.asarray(value, dtype)
        with jax.ensure_compile_time_eval():
            if isinstance(value, Array):
                return jnp.asarray(value, dtype)
            # Converting on the host compiles nothing.
            return jax.device_put(np.array(value, dtype), committed_device(value))
    except OverflowError as error:
        raise ValueError(f"{name}={show(value)} is too large for a floating-point number.") from error
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name}={show(value)} is not an array of numbers: give every row the same length, "
            "and numbers only."
        ) from error


def as_vector(name: str, value: object, dtype: DType) -> Array:
    """As `as_array`, where one number stands for a list of one."""
    array = as_array(name, value, dtype)
    return array if array.ndim else array[None]


def as_scalar(name: str, value: Any, dtype: DType | None = None) -> Array:
    """One number. At the default dtype, and committed to no device, it is a Python float, which is quicker."""
    dtype = dtype or float_dtype(value)
    if xp.on_host:
        return dtype.type(value)
    if type(value) is float and dtype == float_dtype():
        return value  # type: ignore[return-value]
    stays_on_host = dtype == float_dtype() and not is_traced(value) and committed_device(value) is None
    is_number = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    converts_directly = stays_on_host and is_number and abs(value) < 2**63
    if not converts_directly:
        value = as_array(name, value, dtype)
        if value.ndim:
            raise ValueError(
                f"{name} has shape {value.shape}, but must be one number. For many processes, use "
                "jax.vmap or jd.sweep."
            )
    return float(value) if stays_on_host else value  # type: ignore[return-value]


def as_scalars(**values: object) -> list[Array]:
    """Several numbers at their common dtype, in the order given."""
    dtype = float_dtype(*values.values())
    return [as_scalar(name, value, dtype) for name, value in values.items()]


def whole(name: str, value: Any, least: int, reason: str = "") -> int:
    """A whole number that fixes a shape, and so cannot be traced. `reason` follows "is too small" in that error."""
    if type(value) is int and least <= value < _LARGEST:
        return value
    if is_traced(value):
        raise TypeError(f"{name} is traced, but it fixes a shape: pass a Python int, or mark it static.")
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise TypeError(f"{name}={value!r} is not a number: pass a whole number, at least {least}.")
    if _LARGEST <= abs(value) < math.inf:
        raise ValueError(f"{name}={show(value)} is far too large: pass a whole number below {_LARGEST:.0e}.")
    if not math.isfinite(value) or value != int(value):
        raise ValueError(f"{name}={value!r} is not whole: pass a whole number, at least {least}.")
    if value < least:
        raise ValueError(f"{name}={value!r} is too small{reason}: pass at least {least}.")
    return int(value)


# --- Checking options ---


def per_axis(name: str, value: object, count: int) -> list[Any]:
    """One value for every axis, from a single value or from one each."""
    value = plain(value)
    if not is_sequence(value):
        return [value] * count
    if len(value) != count:
        raise ValueError(
            f"{name}={show(value)} has {len(value)} entries for {count} axes: "
            "pass one value, or one per axis."
        )
    return list(value)


def one_of(name: str, value: object, options: Sequence[str]) -> str:
    """The value, if it is one of the options. Otherwise the error suggests the closest one."""
    if isinstance(value, str) and value in options:
        return value
    close = difflib.get_close_matches(str(value).lower(), options, 1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    listed = ", ".join(map(repr, options))
    raise ValueError(f"{name}={value!r} is unknown: use one of {listed}.{hint}")


def location(mean: Any, intercept: Any) -> tuple[str, Any]:
    """Which of `mean=` and `intercept=` was given, and its value. Neither means a mean of zero."""
    if mean is not None and intercept is not None:
        raise ValueError(
            f"mean={show(mean)} and intercept={show(intercept)} were both given: pass one, since each "
            "determines the other."
        )
    if intercept is not None:
        return "intercept", intercept
    return "mean", 0.0 if mean is None else mean


# --- Rules on the values of parameters ---


class Rule(NamedTuple):
    """A condition on a parameter. If it fails, a concrete value raises an error, and a traced one gives NaN output.

    Attributes:
        holds: Whether the condition is met. It may be traced.
        name: The parameter's name.
        value: The value to show in the error.
        remedy: The rest of the error's sentence, after `name=value`.
    """

    holds: Any
    name: str
    value: Any
    remedy: str


def _everywhere(holds: Any) -> Array:
    """Whether a condition holds for every entry. It may be an array or a single truth value."""
    return holds.all() if getattr(holds, "ndim", 0) else holds


def finite(name: str, value: Any) -> Rule:
    """The rule that a value holds no NaN and no infinity."""
    return Rule(_everywhere(abs(value) < math.inf), name, value, "is not finite: remove NaN and infinity")


def positive(name: str, value: Any) -> Rule:
    """The rule that a value is finite and above zero."""
    holds = _everywhere((value > 0) & (value < math.inf))
    return Rule(holds, name, value, "must be positive and finite: pass a value above zero")


def not_negative(name: str, value: Array | float) -> Rule:
    """The rule for the size of a shock, which is finite, and may be zero to switch the shock off."""
    holds = _everywhere((value >= 0) & (value < math.inf))
    return Rule(holds, name, value, "must be positive and finite, or zero to switch the shock off")


def inside_unit(name: str, value: Any) -> Rule:
    """The rule for the persistence of a stationary process, `|value| < 1`."""
    remedy = (
        "must lie strictly between -1 and 1, or the process is not stationary: for a unit root, "
        "difference the series or use jd.LifeCycleAR1"
    )
    return Rule(_everywhere(abs(value) < 1), name, value, remedy)


def enforce(rules: Iterable[Rule]) -> None:
    """Raise for the first rule that visibly fails. Rules on traced values are left to `all_hold`."""
    for rule in rules:
        if not isinstance(rule.holds, Tracer) and not rule.holds:
            raise ValueError(f"{rule.name}={show(rule.value)} {rule.remedy}.")


def all_hold(rules: Iterable[Rule]) -> Array:
    """Whether every rule holds, as a value that may be traced."""
    return reduce(operator.and_, (rule.holds for rule in rules), xp.asarray(True))
