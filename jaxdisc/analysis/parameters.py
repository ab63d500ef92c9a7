"""A user's pytree of parameters as one unconstrained vector.

An optimizer may try any point, but a process exists only for valid parameters: a positive `sigma`, a positive definite
covariance, stationary coefficients. So each parameter is written as a smooth function of unconstrained numbers, such as

    sigma = exp(x),    rho = -1 + 2 sigmoid(x),

and the optimizer moves those numbers. The first part defines these maps, and says which one a parameter gets from its
name. The second, `Parametrization`, applies them to a whole pytree and leaves out the entries that are held fixed.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from jaxdisc.base import kept
from jaxdisc.base.checks import as_array, float_dtype, one_of, show
from jaxdisc.base.linalg import cholesky, companion, dot, epsilon, lyapunov
from jaxdisc.base.tree import Tree
from jaxdisc.base.types import DType

# --- Maps from unconstrained numbers to valid values ---


class Map(NamedTuple):
    """A smooth map from unconstrained numbers onto the valid values of a parameter.

    Attributes:
        forward: Takes unconstrained numbers, and gives a valid value of the same shape.
        inverse: Undoes `forward`. It gives NaN or infinity for a value that is not valid.
        elementwise: Whether each entry is mapped by itself, so that some entries can be held while others move.
    """

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    elementwise: bool = True


def _interval(low: float, high: float) -> Map:
    """The map onto an open interval, one of whose ends may be infinite."""
    if high == jnp.inf:
        return Map(lambda x: low + jnp.exp(x), lambda y: jnp.log(y - low))
    if low == -jnp.inf:
        return Map(lambda x: high - jnp.exp(x), lambda y: jnp.log(high - y))
    return Map(lambda x: low + (high - low) * jax.nn.sigmoid(x), lambda y: jnp.log((y - low) / (high - y)))


def _from_simplex(shares: Array) -> Array:
    """An inverse of the softmax. It is NaN unless the shares sum to one."""
    sums_to_one = jnp.abs(shares.sum() - 1) < 1e-4
    return jnp.where(sums_to_one, jnp.log(shares), jnp.nan)


def _to_covariance(free: Array) -> Array:
    """A covariance from a matrix with log scales on its diagonal, and below it a factor that has no units."""
    scales = jnp.exp(jnp.diagonal(free))
    unit_factor = jnp.tril(free, -1) + jnp.eye(len(free), dtype=free.dtype)
    root = scales[:, None] * unit_factor
    return dot(root, root.T)


def _from_covariance(cov: Array) -> Array:
    """The inverse of `_to_covariance`."""
    root = cholesky(cov)
    scales = jnp.diagonal(root)
    return jnp.tril(root / scales[:, None], -1) + jnp.diag(jnp.log(scales))


def _left_divide(root: Array, matrix: Array) -> Array:
    """`root^-1 matrix`, for a lower triangular `root`."""
    return solve_triangular(root, matrix, lower=True)


def _standardized(matrix: Array, left_root: Array, right_root: Array) -> Array:
    """`left_root^-1 matrix right_root'^-1`, which turns a cross-covariance into a correlation."""
    return _left_divide(left_root, _left_divide(right_root, matrix.T).T)


def _levinson(
    lags: int, size: int, dtype: DType, partial_correlation: Callable[..., Array]
) -> tuple[list[Array], Array]:
    """Whittle's recursion for a process of unit variance: its coefficients and its shock's Cholesky factor.

    It adds one lag at a time to two regressions, a forward one on the past and a backward one on the future. `root` and
    `back_root` are the Cholesky factors of their residuals' covariances. Each new lag's partial autocorrelation comes
    from `partial_correlation(lag, forward, root, back_root)`.
    """
    identity = jnp.eye(size, dtype=dtype)
    forward: list[Array] = []
    backward: list[Array] = []
    root = back_root = identity
    for lag in range(lags):
        correlation = partial_correlation(lag, forward, root, back_root)
        last_forward = dot(root, correlation, _left_divide(back_root, identity))
        last_backward = dot(back_root, correlation.T, _left_divide(root, identity))
        revised_forward = [f - dot(last_forward, b) for f, b in zip(forward, backward[::-1], strict=True)]
        revised_backward = [b - dot(last_backward, f) for b, f in zip(backward, forward[::-1], strict=True)]
        forward = [*revised_forward, last_forward]
        backward = [*revised_backward, last_backward]
        root = dot(root, cholesky(identity - dot(correlation, correlation.T)))
        back_root = dot(back_root, cholesky(identity - dot(correlation.T, correlation)))
    return forward, root


def _as_lags(coefs: Array) -> Array:
    """Coefficients as `(lags, K, K)`. A vector holds the lags of a scalar process."""
    return coefs.reshape(-1, *coefs.shape[-2:]) if coefs.ndim > 1 else coefs.reshape(-1, 1, 1)


def _to_stationary(free: Array) -> Array:
    """Ansley and Kohn's map: each free matrix becomes a partial autocorrelation of norm below one."""
    blocks = _as_lags(free)
    lags, size, _ = blocks.shape
    identity = jnp.eye(size, dtype=free.dtype)
    correlations = [_left_divide(cholesky(identity + dot(block, block.T)), block) for block in blocks]
    coefs, root = _levinson(lags, size, free.dtype, lambda lag, *_: correlations[lag])
    # A change of basis takes the process of unit variance to one with unit shocks.
    with_unit_shocks = [_left_divide(root, dot(matrix, root)) for matrix in coefs]
    return jnp.stack(with_unit_shocks).reshape(free.shape)


def _from_stationary(coefs: Array) -> Array:
    """The inverse of `_to_stationary`, from the autocovariances of the VAR with unit shocks."""
    blocks = _as_lags(coefs)
    lags, size, _ = blocks.shape
    matrix = companion(blocks)
    identity = jnp.eye(size, dtype=coefs.dtype)
    cov = lyapunov(matrix, jnp.pad(identity, (0, (lags - 1) * size)))

    # These are the autocovariances from lag zero on, in the basis where the process has unit variance.
    scale = cholesky(cov[:size, :size])
    lagged = jnp.split(dot(matrix, cov)[:size], lags, axis=1)
    autocovs = [identity] + [_standardized(autocov, scale, scale) for autocov in lagged]
    free = []

    def partial_correlation(lag: int, forward: list[Array], root: Array, back_root: Array) -> Array:
        """The next partial autocorrelation. The free matrix that maps to it is added to `free`."""
        explained = sum(dot(coef, autocovs[lag - k]) for k, coef in enumerate(forward))
        correlation = _standardized(autocovs[lag + 1] - explained, root, back_root)
        free.append(_left_divide(cholesky(identity - dot(correlation, correlation.T)), correlation))
        return correlation

    _levinson(lags, size, coefs.dtype, partial_correlation)
    return jnp.stack(free).reshape(coefs.shape)


MAPS = {
    "free": Map(lambda x: x, lambda y: y),
    "positive": _interval(0, jnp.inf),
    "persistence": _interval(-1, 1),
    "probability": _interval(0, 1),
    "simplex": Map(jax.nn.softmax, _from_simplex, elementwise=False),
    "covariance": Map(_to_covariance, _from_covariance, elementwise=False),
    "stationary": Map(_to_stationary, _from_stationary, elementwise=False),
}
_POSITIVE = "sigma vol_sigma unconditional_std std stds log_std kappa theta dt phi bandwidth"
# A parameter with a name from the first list is measured against one from the second, or against a covariance.
_LOCATIONS = ("mean", "means", "intercept", "drift", "initial")
_SPREADS = ("sigma", "unconditional_std", "std", "stds", "shock.std", "shock.stds")
# The constraint that a parameter gets from its name, unless the user says otherwise.
_DEFAULT_CONSTRAINTS: dict[str, object] = {
    **dict.fromkeys(_POSITIVE.split(), "positive"),
    **dict.fromkeys(("rho", "vol_rho"), "persistence"),
    **dict.fromkeys(("probability", "recovery"), "probability"),
    "weights": "simplex",
    "cov": "covariance",
    "coefs": "stationary",
    "df": (2, jnp.inf),
}


def _constraint_map(name: str, constraint: Any) -> Map:
    """The map for a constraint's name, or for `(low, high)`."""
    if isinstance(constraint, str):
        return MAPS[one_of(f"constraints[{name!r}]", constraint, list(MAPS))]
    is_pair = isinstance(constraint, tuple | list) and len(constraint) == 2
    if not (is_pair and constraint[0] < constraint[1]):
        raise ValueError(
            f"constraints[{name!r}]={constraint!r} is not valid: pass (low, high) or one of {', '.join(MAPS)}."
        )
    low, high = constraint
    if low == -jnp.inf and high == jnp.inf:
        return MAPS["free"]
    return _interval(float(low), float(high))


# --- A whole pytree of parameters ---


def _is_array(node: object) -> bool:
    """Whether a node is a list of numbers, which users mean as one array."""
    return isinstance(node, list) and all(_is_array(x) or isinstance(x, int | float) for x in node)


@jax.jit
def _independent_columns(matrix: Array) -> tuple[Array, Array]:
    """The columns in the order of Gram-Schmidt with pivoting, and how many of the first are independent."""

    def remove_longest(rest: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        lengths = jnp.linalg.norm(rest, axis=0)
        longest = lengths.argmax()
        is_new = lengths[longest] > 100 * epsilon(matrix) * len(lengths) ** 0.5
        unit = jnp.where(is_new, rest[:, longest] / lengths[longest], 0)
        return rest - jnp.outer(unit, dot(unit, rest)), (longest, is_new)

    # Each row is scaled, so that the rank does not depend on the parameters' units.
    sizes = jnp.abs(matrix).max(1, keepdims=True)
    scaled = matrix / jnp.where(sizes > 0, sizes, 1)
    _, (order, is_new) = jax.lax.scan(remove_longest, scaled, length=matrix.shape[1])
    return order, is_new.sum()


class Parametrization(Tree):
    """The map between a pytree of parameters and an unconstrained vector, which omits the leaves that are held fixed.

    A leaf is named by its last key, such as "stds", or by its whole path, such as "shock.stds". If it is `rescaled`,
    each leaf is measured in units that its start suggests, so that the vector does not depend on the user's own.
    """

    data = ("_values", "_masks", "_units")
    static = ("_structure", "_maps", "_moving")

    def __init__(
        self,
        params: object,
        constraints: Mapping[str, object],
        fixed: str | Iterable[str] | Mapping[str, object],
        rescaled: bool = False,
    ) -> None:
        paths, structure = jax.tree.flatten_with_path(params, _is_array)
        self._structure: Any = structure
        self._names = [
            jax.tree_util.keystr(path, simple=True, separator=".") or "params" for path, _ in paths
        ]
        self._dtype = float_dtype(params)
        self._values = self._leaves(params)

        fixed = [fixed] if isinstance(fixed, str) else fixed
        held = dict(fixed) if isinstance(fixed, Mapping) else dict.fromkeys(fixed, True)
        self._require_known("constraints", constraints)
        self._require_known("fixed", held)

        self._constraints = []
        self._maps = []
        for name in self._names:
            default = self._find(name, _DEFAULT_CONSTRAINTS, "free")
            constraint = self._find(name, constraints, default)
            self._constraints.append(constraint)
            self._maps.append(_constraint_map(name, constraint))

        # A leaf's mask is true for its fixed entries, and `_moving` lists the leaves that have any other.
        self._masks = []
        for name, value in zip(self._names, self._values, strict=True):
            mask = np.asarray(self._find(name, held, False), bool)
            self._masks.append(np.broadcast_to(mask, value.shape))
        self._units = [self._unit(k) if rescaled else np.ones_like(x) for k, x in enumerate(self._values)]
        self._moving = [k for k, mask in enumerate(self._masks) if not mask.all()]
        if not self._moving:
            raise ValueError(
                "params has nothing to calibrate: pass at least one parameter that is not fixed."
            )
        for k in self._moving:
            if self._masks[k].any() and not self._maps[k].elementwise:
                raise ValueError(
                    f"Part of {self._names[k]} is fixed, but its {self._constraints[k]!r} constraint ties its entries "
                    f"together: also pass constraints={{{self._names[k]!r}: 'free'}}."
                )

    def _spread_beside(self, name: str) -> Any:
        """The standard deviations that a leaf beside this one states, or `None` if there is no such leaf."""
        parent = name.removesuffix(self._keys(name)[1])
        for key, value in zip(self._names, map(np.asarray, self._values), strict=True):
            if key == f"{parent}cov" and value.ndim == 2 and (value.diagonal() > 0).all():
                return np.sqrt(value.diagonal())
            if key.removeprefix(parent) in _SPREADS and value.max() > 0:
                return value.max()
        return None

    def _unit(self, k: int) -> np.ndarray:
        """The unit of each entry of a leaf. A logarithm or a logit needs none."""
        name, value = self._names[k], np.asarray(self._values[k])
        spread = self._spread_beside(name)
        unit = np.ones_like(value)
        if self._maps[k] is MAPS["free"]:
            unit = np.abs(value)
            if self._keys(name)[1] in _LOCATIONS and spread is not None:
                unit = np.maximum(unit, spread if np.shape(spread) == value.shape else np.max(spread))
        elif self._maps[k] is MAPS["stationary"] and value.ndim > 1 and np.shape(spread) == value.shape[-1:]:
            # A change of the variables' units leaves a VAR stationary.
            unit = unit * spread[:, None] / spread[None]
        return np.where(np.isfinite(unit) & (unit > 0), unit, 1).astype(value.dtype)

    @property
    def is_constrained(self) -> np.ndarray:
        """Whether each entry of the vector stands for a parameter with a constraint."""
        return np.concatenate(
            [np.full(self._values[k].size, self._maps[k] is not MAPS["free"]) for k in self._moving]
        )

    @property
    def free_units(self) -> np.ndarray:
        """For each entry of the vector, the unit of a free parameter, and otherwise one."""
        return np.where(
            self.is_constrained, 1, np.concatenate([self._units[k].ravel() for k in self._moving])
        )

    @staticmethod
    def _keys(name: str) -> tuple[str, str]:
        """The two names by which a leaf may go: its whole path, and its last key."""
        return name, name.rsplit(".", 1)[-1]

    def _require_known(self, argument: str, keys: Iterable[str]) -> None:
        """Raise an error if one of an argument's keys names no leaf."""
        for key in keys:
            if not any(key in self._keys(name) for name in self._names):
                raise ValueError(
                    f"{argument} names {key!r}, which is not a parameter: use {', '.join(self._names)}."
                )

    def _find(self, name: str, table: Mapping[str, object], default: Any) -> Any:
        """A leaf's entry in a table. One under its whole path comes before one under its last key."""
        for key in self._keys(name):
            if key in table:
                return table[key]
        return default

    def _leaves(self, params: object) -> list[Array]:
        """The leaves of a starting point as arrays, if it has the structure of the first."""
        leaves, structure = jax.tree.flatten(params, _is_array)
        if self._structure != structure:
            raise ValueError(
                f"A start has the structure {structure}: give it that of params, {self._structure}."
            )
        return [as_array(name, leaf, self._dtype) for name, leaf in zip(self._names, leaves, strict=True)]

    def to_vector(self, params: object) -> np.ndarray:
        """The unconstrained vector of a concrete starting point."""
        leaves = self._leaves(params)
        parts = []
        for k in self._moving:
            if leaves[k].shape != self._values[k].shape:
                raise ValueError(
                    f"{self._names[k]} has shape {leaves[k].shape} in a start: pass {self._values[k].shape}."
                )
            free = np.where(
                self._masks[k], 0, kept.call(self._maps[k].inverse, np.asarray(leaves[k]) / self._units[k])
            )
            if not np.isfinite(free).all():
                raise ValueError(
                    f"{self._names[k]}={show(leaves[k])} is not strictly inside its constraint, "
                    f"{self._constraints[k]!r}: start elsewhere, hold it with fixed=, or change it with constraints=."
                )
            parts.append(free.reshape(-1))
        return np.concatenate(parts)

    def to_params(self, vector: Array) -> Any:
        """The user's pytree at an unconstrained vector."""
        leaves = list(self._values)
        start = 0
        for k in self._moving:
            shape = leaves[k].shape
            stop = start + math.prod(shape)
            moved = self._units[k] * self._maps[k].forward(vector[start:stop].reshape(shape))
            leaves[k] = jnp.where(self._masks[k], leaves[k], moved)
            start = stop
        return jax.tree.unflatten(self._structure, leaves)

    def free_labels(self) -> list[str | None]:
        """A name such as "coefs[0, 1]" for each entry of the flattened parameters, or `None` if it is fixed."""
        labels = []
        for name, mask in zip(self._names, self._masks, strict=True):
            indices = product(*map(range, mask.shape))
            for index, is_fixed in zip(indices, mask.ravel().tolist(), strict=True):
                label = f"{name}{list(index)}" if index else name
                labels.append(None if is_fixed else label)
        return labels

    def tangents(self, vector: Array) -> tuple[Array, Array]:
        """The Jacobian of the flattened parameters, and rows of the identity that move them independently.

        Fixed entries, and the spare ones of a covariance or a simplex, get no row.
        """

        def flat_params(x: Array, space: Parametrization) -> Array:
            return ravel_pytree(space.to_params(x))[0]

        slopes = kept.call(jax.jacfwd(flat_params), vector, self)
        order, count = _independent_columns(slopes)
        independent = order[: int(count)]
        return slopes, jnp.eye(len(vector), dtype=vector.dtype)[independent]
