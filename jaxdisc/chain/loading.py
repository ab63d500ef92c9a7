"""Read a saved chain. The format is described in docs/internals.md.

A file may have been damaged or edited, or may come from an earlier release. So the shapes of its arrays are always
checked, and their values too unless the checksum matches. Labels that an early file lacks are inferred from how its
axes move. Start at `load`, at the end, and then read `_rebuild`.
"""

import json
import math
import os
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdisc.base.errors import warn
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.files import FORMAT_VERSION, checksum
from jaxdisc.chain.layout import Layout


def _read_npz(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    with open(path, "rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
        return {name: archive[name] for name in archive.files}


def _require_sound(factors: list[np.ndarray], states: np.ndarray, matched: np.ndarray, about: dict) -> None:
    """Check the values in a file that no checksum vouches for.

    If the file has a checksum, it has been edited. If it has none, it may be just as an early release saved it. Such a
    file could hold whole rows of NaN, from invalid traced input, and weights or states of the user's own making, so we
    excuse those.
    """
    early = "checksum" not in about
    has_blank_rows = False
    for k, factor in enumerate(factors):
        excused = np.isnan(factor).all(-1) & (early and not matched.all())
        allowed = 1e-3 if early and "distribution" in about["method"] else 1.1e-4
        sums_to_one = abs(factor.sum(-1, np.float64) - 1) <= allowed
        if (factor < 0).any() or not (sums_to_one | excused).all():
            raise ValueError(f"the rows of factor_{k} are not probabilities")
        has_blank_rows |= excused.any()
    if np.isfinite(states).all():
        return
    states_excused = early and (has_blank_rows or not about["moments"])
    if not states_excused:
        raise ValueError("its states hold NaN or infinity")


def _is_life_cycle(factors: list[np.ndarray], discrete: tuple[int, ...]) -> bool:
    """Whether the second of two axes counts round, and the first is drawn afresh when it starts again."""
    if len(factors) != 2 or discrete != (1,):
        return False
    moves, aging = factors
    if moves.ndim != 3 or moves.shape[1] == 1:
        return False
    one_age_older = np.roll(np.eye(moves.shape[1]), 1, axis=1)[None]
    births = moves[:, -1]
    return np.array_equal(aging, one_age_older) and np.ptp(births, 0).max() < 1e-6


def _auxiliary(factors: list[np.ndarray], width: int, labels: dict[str, Any]) -> tuple[int, ...]:
    """The lags, regimes and log variances of a file that does not list them, from how its axes move."""
    found = [k for k, name in enumerate(labels["names"] or ()) if name == "log variance"]
    for k, factor in enumerate(factors[:width]):
        is_lag = factor.shape[k] == 1 and np.array_equal(factor.squeeze(), np.eye(factor.shape[-1]))
        is_regime = k in labels["discrete"] and any(x.shape[k] > 1 for x in factors if x is not factor)
        has_no_given_axes = factor.ndim == len(factors) + 1
        if k != labels["age"] and (is_lag or is_regime) and has_no_given_axes:
            # The last axis stands for all the remaining columns.
            end = width if k == len(factors) - 1 else k + 1
            found += range(k, end)
    return tuple(sorted(set(found)))


def _successors(arrays: dict[str, np.ndarray], layout: Layout) -> np.ndarray:
    """A sparse chain's successors. Products do not check their range, so it is checked whatever the checksum."""
    found = arrays["successors"]
    fits = found.ndim == 2 and found.shape == arrays["factor_0"].shape and found.shape[:1] == layout.shape
    if not fits or layout.given != ((),):
        raise ValueError(f"successors has shape {found.shape}, which does not fit factor_0 and the states")
    if found.dtype.kind not in "iu" or found.min() < 0 or found.max() >= len(found):
        raise ValueError(f"its successors are not all whole numbers from 0 to {len(found) - 1}")
    return found.astype(np.int32, copy=False)


def _require_shapes(factors: list[np.ndarray], layout: Layout, version: int) -> None:
    """Check that each factor has the dimensions that the layout gives it."""
    for k, (factor, given) in enumerate(zip(factors, layout.given, strict=True)):
        now, ahead = factor.shape[: len(factors)], factor.shape[len(factors) :]
        fits_now = all(size in (1, full) for size, full in zip(now, layout.shape, strict=True))
        is_implied = version == 4 and ahead == (1,) and math.prod(now) == now[k] == layout.shape[k]
        fits = fits_now and (
            version == 3 or is_implied or ahead == tuple(layout.shape[axis] for axis in (*given, k))
        )
        if not fits:
            raise ValueError(f"factor_{k} has shape {factor.shape}, which does not fit the grid")


def _rebuild(arrays: dict[str, np.ndarray]) -> Chain:
    """The chain in a file's arrays, with defaults for what earlier formats lack. It raises if they do not fit."""
    about = json.loads(str(arrays["about"]))
    layout = Layout(tuple(arrays["shape"].tolist()), tuple(tuple(axes) for axes in about["given"]))
    factors = [arrays[f"factor_{k}"] for k in range(len(layout.shape))]
    version = int(arrays["format_version"])
    sparse = version == 3
    successors = [_successors(arrays, layout)] if sparse else []
    _require_shapes(factors, layout, version)
    states = arrays["states"]
    matched = arrays["matched"]
    if states.ndim > 2 or not len(states) == matched.size == math.prod(layout.shape):
        raise ValueError("its states do not fit the grid")
    if about.get("checksum") != checksum([*factors, *successors, states]):
        _require_sound(factors, states, matched, about)

    names = about["names"] and tuple(about["names"])
    # Early files do not list their discrete columns, but a life cycle's age is known by its name.
    named_age = [k for k, name in enumerate(names or ()) if name == "age"]
    discrete = tuple(map(int, about.get("discrete", named_age)))
    values = (
        list(map(jnp.asarray, factors + successors)),
        jnp.asarray(states),
        jnp.asarray(matched, jnp.int32),
    )
    age = about.get("age")
    if not age:
        # Format 1 may not name a life cycle's age.
        position = 1 if _is_life_cycle(factors, discrete) else None
        age = {"axis": position, "column": position}
    layout = replace(
        layout,
        age=age["axis"],
        permanent=tuple(about.get("permanent", ())),
        sparse=sparse,
        by_variable=bool(about.get("by_variable")),
    )
    shares = [arrays[f"shares_{k}"] for k in layout.permanent]
    for k, law in zip(layout.permanent, shares, strict=True):
        if law.shape != (layout.shape[k],) or (law < 0).any() or abs(law.sum() - 1) > 1e-3:
            raise ValueError(f"shares_{k} are not probabilities")
    if layout.age is not None and not 0 <= layout.age < len(factors):
        raise ValueError("its age is not an axis")

    labels: dict[str, Any] = {"names": names, "discrete": discrete, "age": age["column"]}
    width = states.size // len(states)
    if "auxiliary" in about:
        labels["auxiliary"] = tuple(map(int, about["auxiliary"]))
    else:
        labels["auxiliary"] = _auxiliary(factors, width, labels)
    labels["categories"] = tuple((int(k), tuple(map(str, texts))) for k, texts in about.get("categories", ()))
    labels["announced"] = float(about.get("announced", 0))
    labels["shares"] = [jnp.asarray(law) for law in shares]
    return Chain(layout, *values, about["method"], about["moments"], **labels)


def load(path: str | os.PathLike[str]) -> Chain:
    """Read a chain that `Chain.save` wrote to a `.npz` file.

    Args:
        path: The file to read.
    """
    try:
        arrays = _read_npz(path)
        version = int(arrays["format_version"])
        chain = _rebuild(arrays) if version <= FORMAT_VERSION else None
    except (FileNotFoundError, IsADirectoryError, PermissionError):
        raise
    except Exception as error:  # NumPy and zipfile raise many kinds for a file that they cannot read.
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(
            f"path={os.fspath(path)!r} is damaged, or is not a .npz file that jaxdisc saved ({cause}): "
            "save the chain again as .npz."
        ) from error
    if chain is None:
        raise ValueError(
            f"path={os.fspath(path)!r} has format version {version}, and this jaxdisc reads up to "
            f"{FORMAT_VERSION}: upgrade jaxdisc."
        )
    if chain.dtype != arrays["factor_0"].dtype:
        warn(
            f"{os.fspath(path)} holds float64, which JAX has rounded to float32. To keep every digit, call "
            "jax.config.update('jax_enable_x64', True) first."
        )
    return chain
