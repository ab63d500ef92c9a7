"""Named moments, and how far a chain is from targets for them.

`jd.calibrate` measures that distance in one of two ways. If the user gives the targets' covariance, it weighs the raw
`Targets.misses` by its inverse. Otherwise it sums the squares of `Targets.errors`, which have no units, so that no
target counts for more because of the scale it is stated in. Standard deviations and variances are then compared in
logs, a covariance jointly with its autocovariances, and everything else as a difference over a natural scale.
"""

import math
import re
from collections.abc import Iterator, Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import as_array, enforce, finite, one_of
from jaxdisc.base.linalg import cholesky
from jaxdisc.base.programs import always, program
from jaxdisc.base.tree import Tree
from jaxdisc.base.types import DType
from jaxdisc.chain import moments
from jaxdisc.chain.chain import Chain

_NAMES = ("mean", "std", "variance", "cov", "autocov", "autocorr", "skewness", "kurtosis")
# The moments that measure a spread, each with the power that turns it into a standard deviation.
_SPREADS = {"std": 1, "variance": 0.5, "cov": 0.5}
# Variances are inflated by this share, so that a chain that never moves still has a Cholesky factor.
_RIDGE = 1e-4


def _diagonal(x: Array) -> Array:
    """The diagonal of a matrix. A scalar or a vector is returned as it is."""
    return jnp.diagonal(x) if x.ndim == 2 else x


def _moment(chain: Chain, key: str) -> tuple[str, Array]:
    """A moment's kind and value. "autocov(3)" and "autocorr(3)" name a lag; the default is one."""
    lagged = re.fullmatch(r"(autocov|autocorr)\((\d+)\)", key)
    if lagged:
        kind = lagged[1]
        lag = int(lagged[2])
    else:
        kind = one_of("targets", key, _NAMES)
        lag = 1
    if kind in ("skewness", "kurtosis"):
        skewness, kurtosis = moments.shape(chain.stationary(), chain.states)
        return kind, skewness if kind == "skewness" else kurtosis
    compute = {
        "mean": chain.mean,
        "std": lambda: jnp.sqrt(_diagonal(chain.cov())),
        "variance": lambda: _diagonal(chain.cov()),
        "cov": chain.cov,
        "autocov": lambda: chain.autocov(lag),
        "autocorr": lambda: _diagonal(chain.autocov(lag)) / _diagonal(chain.cov()),
    }
    return kind, compute[kind]()


@program(host=always)
def _joint_root(autocovs: list[Array]) -> Array:
    """The Cholesky factor of the covariance of successive periods, from lags 0, 1 and so on."""
    size = math.isqrt(autocovs[0].size)
    by_lag = [x.reshape(size, size) for x in autocovs]

    def between(i: int, j: int) -> Array:
        return by_lag[i - j] if i >= j else by_lag[j - i].T

    periods = range(len(autocovs))
    joint = xp.block([[between(i, j) for j in periods] for i in periods])
    return cholesky(joint + _RIDGE * xp.diag(xp.diagonal(joint)))


def _joint_errors(values: list[Array], targets: list[Array]) -> Array:
    """Errors in the regressions on the past and in their residual variances, as a Gaussian likelihood has them.

    A persistent process's autocovariance is nearly its covariance. Entry by entry their errors say almost the
    same thing, and the dynamics are left in a narrow, curved valley that L-BFGS does not get through.
    """
    ratio = solve_triangular(_joint_root(values), _joint_root(targets), lower=True)
    scales = jnp.diagonal(ratio)
    residual_errors = jnp.log(scales)
    regression_errors = (ratio / scales[:, None])[jnp.tril_indices(len(ratio), -1)]
    return jnp.concatenate([residual_errors, regression_errors])


class Targets(Tree):
    """Values for named moments. `errors` are scaled so that they have no units, and `misses` are not."""

    data = ("_arrays", "_std")
    static = ("keys", "_impossible", "_joint")

    def __init__(self, targets: Mapping[str, object]) -> None:
        if not isinstance(targets, Mapping) or not targets:
            raise ValueError(
                f"targets={targets!r} names no moment: pass a dictionary such as {{'std': 0.1}}."
            )
        self._arrays = [as_array(f"targets[{key!r}]", value) for key, value in targets.items()]
        self.keys = tuple(targets)
        enforce(finite(f"targets[{key!r}]", value) for key, value in self._values.items())
        spreads = {key: _diagonal(self._values[key]) for key in _SPREADS if key in targets}
        # The first of these gives the standard deviations in which means and covariances are measured.
        self._std = next((value ** _SPREADS[key] for key, value in spreads.items()), None)
        # These are impossible for a chain only: in the user's own dictionary the names can mean anything.
        self._impossible = tuple(key for key, value in spreads.items() if (value <= 0).any())
        self._joint = tuple(self._joint_keys())

    @property
    def _values(self) -> dict[str, Array]:
        return dict(zip(self.keys, self._arrays, strict=True))

    def _joint_keys(self) -> list[str]:
        """The keys of "cov" and of lags 1, 2 and so on, as far as some process could have those values."""
        first_lag = "autocov" if "autocov" in self._values else "autocov(1)"
        later_lags = [f"autocov({lag})" for lag in range(2, len(self._values))]
        keys: list[str] = []
        for key in ("cov", first_lag, *later_lags):
            if key not in self._values:
                break
            autocovs = [self._values[k] for k in (*keys, key)]
            size = math.isqrt(autocovs[0].size)
            if any(x.size != size**2 for x in autocovs):
                break
            is_positive_definite = np.isfinite(_joint_root(autocovs)).all()
            if not is_positive_definite:
                break
            keys.append(key)
        return keys

    def _scale(self, kind: str, target: Array) -> Array:
        """The unit of a miss: one for a pure number, else the targeted standard deviations, else the target's size."""
        if kind in ("autocorr", "skewness"):
            return jnp.ones_like(target)
        if self._std is not None and kind == "mean":
            return self._std
        if self._std is not None and kind in ("cov", "autocov"):
            return jnp.outer(self._std, self._std).reshape(target.shape)
        size = jnp.abs(target).max() if kind in ("mean", "cov", "autocov") else jnp.abs(target)
        return jnp.where(size > 0, size, 1)

    def _compared(self, result: object) -> Iterator[tuple[str, str, Array, Array]]:
        """Each target's key, its kind if it is a chain's, the result's value and the target, in the user's order."""
        if not isinstance(result, Chain | Mapping):
            raise TypeError(
                f"With targets=, the function must return a chain or a dictionary of moments, "
                f"not {type(result).__name__}."
            )
        for key, target in self._values.items():
            if isinstance(result, Chain):
                kind, value = _moment(result, key)
            else:
                kind = ""
                value = jnp.asarray(result[one_of("targets", key, list(result))])
            if value.size != target.size:
                raise ValueError(
                    f"targets[{key!r}] has shape {target.shape}, but that moment has shape {value.shape}: match it."
                )
            value = value.reshape(target.shape)
            if kind and key in self._impossible:
                raise ValueError(f"targets[{key!r}] asks for a variance that is not above zero: correct it.")
            yield key, kind, value, target

    def flat(self, dtype: DType) -> Array:
        """The targets as one vector, in the user's order."""
        return jnp.concatenate([target.reshape(-1).astype(dtype) for target in self._values.values()])

    def misses(self, result: object, dtype: DType) -> Array:
        """The moments less their targets, in the order of `flat`."""
        values = [value.reshape(-1).astype(dtype) for _, _, value, _ in self._compared(result)]
        return jnp.concatenate(values) - self.flat(dtype)

    def errors(self, result: object) -> Array:
        """The scaled errors of a chain, or of a dictionary of the user's own moments."""
        joint = self._joint if isinstance(result, Chain) else ()
        errors = []
        joint_values = {}
        joint_targets = {}
        for key, kind, value, target in self._compared(result):
            if key in joint:
                joint_values[key] = value
                joint_targets[key] = target.astype(value.dtype)
            elif kind in ("std", "variance"):
                errors.append(jnp.log(value / target).astype(value.dtype))
            else:
                errors.append(((value - target) / self._scale(kind, target)).astype(value.dtype))
        if joint:
            # They go in the order of their lags, which need not be the user's.
            values = [joint_values[key] for key in joint]
            targets = [joint_targets[key] for key in joint]
            errors.append(_joint_errors(values, targets))
        return jnp.concatenate([error.reshape(-1) for error in errors])
