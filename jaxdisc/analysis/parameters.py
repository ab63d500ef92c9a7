"""A user's pytree of parameters as one unconstrained vector."""

import math
from collections.abc import Callable, Iterable, Mapping
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from jaxdisc.base.checks import as_array, float_dtype, one_of, show
from jaxdisc.base.linalg import cholesky, companion, dot, epsilon, lyapunov

# --- Smooth one-to-one maps from unconstrained numbers onto the valid values of a parameter.


class Map(NamedTuple):
    """`forward` gives a valid value, and `inverse` undoes it, with NaN or infinity for an invalid one."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    elementwise: bool = True


def _interval(low: float, high: float) -> Map:
    if high == jnp.inf:
        return Map(lambda x: low + jnp.exp(x), lambda y: jnp.log(y - low))
    if low == -jnp.inf:
        return Map(lambda x: high - jnp.exp(x), lambda y: jnp.log(high - y))
    return Map(lambda x: low + (high - low) * jax.nn.sigmoid(x), lambda y: jnp.log((y - low) / (high - y)))


def _to_covariance(free: Array) -> Array:
    """Log scales on the diagonal, and below it a triangular factor that has no units."""
    root = jnp.exp(jnp.diagonal(free))[:, None] * (jnp.tril(free, -1) + jnp.eye(len(free), dtype=free.dtype))
    return dot(root, root.T)


def _from_covariance(cov: Array) -> Array:
    root = cholesky(cov)
    return jnp.tril(root / jnp.diagonal(root)[:, None], -1) + jnp.diag(jnp.log(jnp.diagonal(root)))


def _under(root: Array, matrix: Array) -> Array:
    return solve_triangular(root, matrix, lower=True)


def _levinson(
    lags: int, size: int, dtype: Any, partial_correlation: Callable[..., Array]
) -> tuple[list[Array], Array]:
    """Whittle's recursion for a process of unit variance: its coefficients and its shock's Cholesky factor."""
    identity = jnp.eye(size, dtype=dtype)
    ahead: list[Array] = []
    behind: list[Array] = []
    root, back_root = identity, identity
    for lag in range(lags):
        link = partial_correlation(lag, ahead, root, back_root)
        new = dot(root, link, _under(back_root, identity))
        back = dot(back_root, link.T, _under(root, identity))
        ahead, behind = (
            [*(a - dot(new, b) for a, b in zip(ahead, behind[::-1], strict=True)), new],
            [*(b - dot(back, a) for b, a in zip(behind, ahead[::-1], strict=True)), back],
        )
        root = dot(root, cholesky(identity - dot(link, link.T)))
        back_root = dot(back_root, cholesky(identity - dot(link.T, link)))
    return ahead, root


def _as_lags(coefs: Array) -> Array:
    return coefs.reshape(-1, *coefs.shape[-2:]) if coefs.ndim > 1 else coefs.reshape(-1, 1, 1)


def _to_stationary(free: Array) -> Array:
    """Ansley and Kohn's map: each free matrix becomes a partial autocorrelation of norm below one."""
    blocks = _as_lags(free)
    identity = jnp.eye(blocks.shape[1], dtype=free.dtype)
    links = [_under(cholesky(identity + dot(block, block.T)), block) for block in blocks]
    coefs, root = _levinson(len(blocks), len(identity), free.dtype, lambda lag, *_: links[lag])
    return jnp.stack([_under(root, dot(matrix, root)) for matrix in coefs]).reshape(free.shape)


def _from_stationary(coefs: Array) -> Array:
    """The inverse of `_to_stationary`, from the autocovariances of the VAR with unit shocks."""
    blocks = _as_lags(coefs)
    lags, size, _ = blocks.shape
    matrix, identity = companion(blocks), jnp.eye(size, dtype=coefs.dtype)
    cov = lyapunov(matrix, jnp.pad(identity, (0, (lags - 1) * size)))
    scale = cholesky(cov[:size, :size])
    autocovs = [
        identity,
        *(_under(scale, _under(scale, x.T).T) for x in jnp.split(dot(matrix, cov)[:size], lags, axis=1)),
    ]
    free = []

    def partial_correlation(lag: int, ahead: list[Array], root: Array, back_root: Array) -> Array:
        surprise = autocovs[lag + 1] - sum(dot(a, autocovs[lag - k]) for k, a in enumerate(ahead))
        link = _under(root, _under(back_root, surprise.T).T)
        free.append(_under(cholesky(identity - dot(link, link.T)), link))
        return link

    _levinson(lags, size, coefs.dtype, partial_correlation)
    return jnp.stack(free).reshape(coefs.shape)


MAPS = {
    "free": Map(lambda x: x, lambda y: y),
    "positive": _interval(0, jnp.inf),
    "persistence": _interval(-1, 1),
    "probability": _interval(0, 1),
    "simplex": Map(
        jax.nn.softmax, lambda y: jnp.where(jnp.abs(y.sum() - 1) < 1e-4, jnp.log(y), jnp.nan), False
    ),
    "covariance": Map(_to_covariance, _from_covariance, False),
    "stationary": Map(_to_stationary, _from_stationary, False),
}
_POSITIVE = "sigma vol_sigma unconditional_std std stds log_std kappa theta dt phi bandwidth"
# The constraint that a parameter gets from its name, unless the user says otherwise.
BY_NAME: dict[str, Any] = {
    **dict.fromkeys(_POSITIVE.split(), "positive"),
    **dict.fromkeys(("rho", "vol_rho"), "persistence"),
    **dict.fromkeys(("probability", "recovery"), "probability"),
    "weights": "simplex",
    "cov": "covariance",
    "coefs": "stationary",
    "df": (2, jnp.inf),
}


def constraint_map(name: str, constraint: Any) -> Map:
    """The map for a constraint's name, or for `(low, high)`."""
    if isinstance(constraint, str):
        return MAPS[one_of(f"constraints[{name!r}]", constraint, list(MAPS))]
    if not (isinstance(constraint, tuple | list) and len(constraint) == 2 and constraint[0] < constraint[1]):
        raise ValueError(
            f"constraints[{name!r}]={constraint!r} is not valid: pass (low, high) or one of {', '.join(MAPS)}."
        )
    return MAPS["free"] if tuple(constraint) == (-jnp.inf, jnp.inf) else _interval(*map(float, constraint))


# --- A user's pytree of parameters as one unconstrained vector.


def _is_array(node: Any) -> bool:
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

    sizes = jnp.abs(matrix).max(1, keepdims=True)
    scaled = matrix / jnp.where(sizes > 0, sizes, 1)
    order, is_new = jax.lax.scan(remove_longest, scaled, length=matrix.shape[1])[1]
    return order, is_new.sum()


class Parametrization:
    """Knows each leaf's name, shape and constraint, and which entries are held fixed.

    A leaf is named by its last key, such as "stds", or by its whole path, such as "shock.stds".
    """

    def __init__(
        self, params: Any, constraints: Mapping[str, Any], fixed: str | Iterable[str] | Mapping[str, Any]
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
        for argument, names in (("constraints", constraints), ("fixed", held)):
            for key in names:
                if not any(key in self._keys(name) for name in self._names):
                    raise ValueError(
                        f"{argument} names {key!r}, which is not a parameter: use {', '.join(self._names)}."
                    )
        self._constraints = [
            self._find(name, constraints, self._find(name, BY_NAME, "free")) for name in self._names
        ]
        self._maps = [constraint_map(*pair) for pair in zip(self._names, self._constraints, strict=True)]
        self._masks = [
            jnp.broadcast_to(jnp.asarray(self._find(name, held, False), bool), value.shape)
            for name, value in zip(self._names, self._values, strict=True)
        ]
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

    @staticmethod
    def _keys(name: str) -> tuple[str, str]:
        return name, name.rsplit(".", 1)[-1]

    def _find(self, name: str, table: Mapping[str, Any], default: Any) -> Any:
        return next((table[key] for key in self._keys(name) if key in table), default)

    def _leaves(self, params: Any) -> list[Array]:
        leaves, structure = jax.tree.flatten(params, _is_array)
        if self._structure != structure:
            raise ValueError(
                f"A start has the structure {structure}: give it that of params, {self._structure}."
            )
        return [as_array(name, leaf, self._dtype) for name, leaf in zip(self._names, leaves, strict=True)]

    def to_vector(self, params: Any) -> Array:
        """The unconstrained vector of a concrete starting point."""
        leaves, parts = self._leaves(params), []
        for k in self._moving:
            if leaves[k].shape != self._values[k].shape:
                raise ValueError(
                    f"{self._names[k]} has shape {leaves[k].shape} in a start: pass {self._values[k].shape}."
                )
            free = jnp.where(self._masks[k], 0, jax.jit(self._maps[k].inverse)(leaves[k]))
            if not jnp.isfinite(free).all():
                raise ValueError(
                    f"{self._names[k]}={show(leaves[k])} is not strictly inside its constraint, "
                    f"{self._constraints[k]!r}: start elsewhere, hold it with fixed=, or change it with constraints=."
                )
            parts.append(free.reshape(-1))
        return jnp.concatenate(parts)

    def to_params(self, vector: Array) -> Any:
        """The user's pytree at an unconstrained vector."""
        leaves, start = list(self._values), 0
        for k in self._moving:
            shape = leaves[k].shape
            moved = self._maps[k].forward(vector[start : start + math.prod(shape)].reshape(shape))
            leaves[k], start = jnp.where(self._masks[k], leaves[k], moved), start + math.prod(shape)
        return jax.tree.unflatten(self._structure, leaves)

    def free_labels(self) -> list[str | None]:
        """A name such as "coefs[0, 1]" for each entry of the flattened parameters, or `None` if it is fixed."""
        labels = []
        for name, mask in zip(self._names, self._masks, strict=True):
            for index, is_fixed in zip(product(*map(range, mask.shape)), mask.ravel().tolist(), strict=True):
                labels.append(None if is_fixed else f"{name}{list(index) or ''}")
        return labels

    def tangents(self, vector: Array) -> tuple[Array, Array]:
        """The Jacobian of the flattened parameters, and rows of the identity that move them independently.

        Fixed entries, and the spare ones of a covariance or a simplex, get no row.
        """
        slopes = jax.jit(jax.jacfwd(lambda x: ravel_pytree(self.to_params(x))[0]))(vector)
        order, count = _independent_columns(slopes)
        return slopes, jnp.eye(len(vector), dtype=vector.dtype)[order[: int(count)]]
