"""Read observations."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdisc.base.checks import as_array, is_traced


def checked_series(name: str, data: Any) -> Array:
    """Observations as a `(T, K)` array with no gaps."""
    series = as_array(name, data)
    if series.ndim not in (1, 2) or not series.size:
        raise ValueError(f"{name} has shape {series.shape}: pass (T,) or (T, K), with one row per period.")
    series = series.reshape(len(series), -1)
    gaps = ~jnp.isfinite(series).all(1)
    if not is_traced(gaps) and gaps.any():
        raise ValueError(
            f"{name} has NaN or infinity in {int(gaps.sum())} rows, first in row {int(gaps.argmax())}: "
            "drop or fill them."
        )
    return series


def checked_sample(name: str, data: Any) -> Array:
    """Observations of one variable that are not all equal."""
    series = checked_series(name, data)
    if series.shape[1] != 1:
        raise ValueError(f"{name} has shape {series.shape}: pass one variable.")
    if not is_traced(constant := series.max() == series.min()) and constant:
        raise ValueError(f"{name} has no spread: pass at least two different values.")
    return series[:, 0]
