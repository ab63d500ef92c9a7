"""Smooth one-to-one maps from unconstrained numbers onto the valid values of a parameter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxdisc.base.checks import one_of
from jaxdisc.base.linalg import cholesky, companion, dot, lyapunov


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
