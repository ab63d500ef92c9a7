"""Read a saved chain. The format is described in docs/chain.md."""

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
    """Refuse what was not saved so. A file with a checksum has been edited. One without may be as a release saved it.

    Those could hold whole rows of NaN, from invalid traced input, and the weights or states of the user's own making.
    """
    early, blank = "checksum" not in about, False
    for k, factor in enumerate(factors):
        excused = np.isnan(factor).all(-1) & (early and not matched.all())
        allowed = 1e-3 if early and "distribution" in about["method"] else 1.1e-4
        if (factor < 0).any() or not ((abs(factor.sum(-1, np.float64) - 1) <= allowed) | excused).all():
            raise ValueError(f"the rows of factor_{k} are not probabilities")
        blank |= excused.any()
    if not np.isfinite(states).all() and not (early and (blank or not about["moments"])):
        raise ValueError("its states hold NaN or infinity")


def _is_life_cycle(factors: list[np.ndarray], discrete: tuple[int, ...]) -> bool:
    """Whether the second of two axes counts round, and the first is drawn afresh when it starts again."""
    if len(factors) != 2 or discrete != (1,) or factors[0].ndim != 3 or factors[0].shape[1] == 1:
        return False
    older = np.roll(np.eye(factors[0].shape[1]), 1, axis=1)[None]
    return np.array_equal(factors[1], older) and np.ptp(factors[0][:, -1], 0).max() < 1e-6


def _auxiliary(factors: list[np.ndarray], width: int, labels: dict[str, Any]) -> tuple[int, ...]:
    """The lags, regimes and log variances of a file that does not list them, from how its axes move."""
    found = [k for k, name in enumerate(labels["names"] or ()) if name == "log variance"]
    for k, factor in enumerate(factors[:width]):
        is_lag = factor.shape[k] == 1 and np.array_equal(factor.squeeze(), np.eye(factor.shape[-1]))
        drives = k in labels["discrete"] and any(x.shape[k] > 1 for x in factors if x is not factor)
        if k != labels["age"] and (is_lag or drives) and factor.ndim == len(factors) + 1:
            found += range(k, width if k == len(factors) - 1 else k + 1)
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


def _rebuild(arrays: dict[str, np.ndarray]) -> Chain:
    """The chain in a file's arrays, with defaults for what earlier formats lack. It raises if they do not fit."""
    about = json.loads(str(arrays["about"]))
    layout = Layout(tuple(arrays["shape"].tolist()), tuple(tuple(axes) for axes in about["given"]))
    factors = [arrays[f"factor_{k}"] for k in range(len(layout.shape))]
    sparse = int(arrays["format_version"]) == 3
    successors = [_successors(arrays, layout)] if sparse else []
    for k, (factor, given) in enumerate(zip(factors, layout.given, strict=True)):
        now, ahead = factor.shape[: len(factors)], factor.shape[len(factors) :]
        fits = all(size in (1, full) for size, full in zip(now, layout.shape, strict=True))
        if not fits or not (sparse or ahead == tuple(layout.shape[axis] for axis in (*given, k))):
            raise ValueError(f"factor_{k} has shape {factor.shape}, which does not fit the grid")
    states, matched = arrays["states"], arrays["matched"]
    if states.ndim > 2 or not len(states) == matched.size == math.prod(layout.shape):
        raise ValueError("its states do not fit the grid")
    if about.get("checksum") != checksum([*factors, *successors, states]):
        _require_sound(factors, states, matched, about)
    names = about["names"] and tuple(about["names"])
    # Early files do not list their discrete columns, but a life cycle's age is known by its name.
    discrete = tuple(map(int, about.get("discrete", [k for k, x in enumerate(names or ()) if x == "age"])))
    values = (
        list(map(jnp.asarray, factors + successors)),
        jnp.asarray(states),
        jnp.asarray(matched, jnp.int32),
    )
    # Format 1 may not name a life cycle's age.
    age = about.get("age") or dict.fromkeys(
        ("axis", "column"), 1 if _is_life_cycle(factors, discrete) else None
    )
    layout = replace(layout, age=age["axis"], permanent=tuple(about.get("permanent", ())), sparse=sparse)
    layout = replace(layout, by_variable=bool(about.get("by_variable")))
    shares = [arrays[f"shares_{k}"] for k in layout.permanent]
    for k, law in zip(layout.permanent, shares, strict=True):
        if law.shape != (layout.shape[k],) or (law < 0).any() or abs(law.sum() - 1) > 1e-3:
            raise ValueError(f"shares_{k} are not probabilities")
    if layout.age is not None and not 0 <= layout.age < len(factors):
        raise ValueError("its age is not an axis")
    labels: dict[str, Any] = {"names": names, "discrete": discrete, "age": age["column"]}
    width = states.size // len(states)
    labels["auxiliary"] = (
        tuple(map(int, about["auxiliary"])) if "auxiliary" in about else _auxiliary(factors, width, labels)
    )
    labels["categories"] = tuple((int(k), tuple(map(str, texts))) for k, texts in about.get("categories", ()))
    labels["announced"] = float(about.get("announced", 0))
    return Chain(
        layout, *values, about["method"], about["moments"], **labels, shares=[jnp.asarray(x) for x in shares]
    )


def load(path: str | os.PathLike[str]) -> Chain:
    """Read a chain that `Chain.save` wrote to a `.npz` file."""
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
