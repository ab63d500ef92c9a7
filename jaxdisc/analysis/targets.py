"""Named moments, and how far a chain is from targets for them."""

import re
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdisc.base.checks import as_array, enforce, finite, one_of
from jaxdisc.chain import moments
from jaxdisc.chain.chain import Chain

_NAMES = ("mean", "std", "variance", "cov", "autocov", "autocorr", "skewness", "kurtosis")


def _diagonal(x: Array) -> Array:
    return jnp.diagonal(x) if x.ndim == 2 else x


def _moment(chain: Chain, key: str) -> tuple[str, Array]:
    """A moment's kind and value. "autocov(3)" and "autocorr(3)" name a lag; the default is one."""
    lagged = re.fullmatch(r"(autocov|autocorr)\((\d+)\)", key)
    kind, lag = (lagged[1], int(lagged[2])) if lagged else (one_of("targets", key, _NAMES), 1)
    if kind in ("skewness", "kurtosis"):
        return kind, moments.shape(chain.stationary(), chain.states)[kind == "kurtosis"]
    values = {
        "mean": chain.mean,
        "std": lambda: jnp.sqrt(_diagonal(chain.cov())),
        "variance": lambda: _diagonal(chain.cov()),
        "cov": chain.cov,
        "autocov": lambda: chain.autocov(lag),
        "autocorr": lambda: _diagonal(chain.autocov(lag)) / _diagonal(chain.cov()),
    }
    return kind, values[kind]()


class Targets:
    """Values for named moments. Each error is scaled so that it has no units."""

    def __init__(self, targets: Mapping[str, Any]) -> None:
        if not isinstance(targets, Mapping) or not targets:
            raise ValueError(
                f"targets={targets!r} names no moment: pass a dictionary such as {{'std': 0.1}}."
            )
        self._values = {key: as_array(f"targets[{key!r}]", value) for key, value in targets.items()}
        enforce(finite(f"targets[{key!r}]", value) for key, value in self._values.items())
        spreads = [
            _diagonal(self._values[key]) ** power
            for key, power in (("std", 1), ("variance", 0.5), ("cov", 0.5))
            if key in targets
        ]
        self._std = spreads[0] if spreads else None

    def _scale(self, kind: str, target: Array) -> Array:
        if kind in ("autocorr", "skewness"):
            return jnp.ones_like(target)
        if self._std is not None and kind == "mean":
            return self._std
        if self._std is not None and kind in ("cov", "autocov"):
            return jnp.outer(self._std, self._std).reshape(target.shape)
        size = jnp.abs(target).max() if kind in ("mean", "cov", "autocov") else jnp.abs(target)
        return jnp.where(size > 0, size, 1)

    def errors(self, result: Any) -> Array:
        """The scaled errors of a chain, or of a dictionary of the user's own moments."""
        if not isinstance(result, Chain | Mapping):
            raise TypeError(
                f"With targets=, the function must return a chain or a dictionary of moments, "
                f"not {type(result).__name__}."
            )
        errors = []
        for key, target in self._values.items():
            kind, value = (
                _moment(result, key)
                if isinstance(result, Chain)
                else ("", jnp.asarray(result[one_of("targets", key, list(result))]))
            )
            if value.size != target.size:
                raise ValueError(
                    f"targets[{key!r}] has shape {target.shape}, but that moment has shape {value.shape}: match it."
                )
            errors.append(
                ((value.reshape(target.shape) - target) / self._scale(kind, target))
                .astype(value.dtype)
                .reshape(-1)
            )
        return jnp.concatenate(errors)
