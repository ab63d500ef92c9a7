"""The variables of a VAR that have no memory, such as a stock's return, as a law on the moves of the others.

If no equation has a lag of `r`, then `r` need not be a state. With `x` the other variables and `h` their history,

    r' = mean_r + B (h - mean) + G (x' - E[x' | h]) + u,

where `G` is the regression of the shock to `r` on the shocks to `x`, and `u` is what that leaves unexplained. So on a
move of a chain for `x`, the next `r` is normal, with a mean that is linear in the two states.
"""

import math
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdisc.base import quadrature
from jaxdisc.base.checks import is_sequence, is_traced, one_of, whole
from jaxdisc.base.limits import format_bytes, limits
from jaxdisc.base.linalg import diagonal, dot, semidefinite_root, solve, solve_lower, steep
from jaxdisc.base.programs import program
from jaxdisc.base.tree import Tree
from jaxdisc.chain.chain import Chain, require_one_chain
from jaxdisc.processes.forecasts import by_lag, forecast_map


def transient_columns(transient: Any, names: tuple[str, ...] | None, size: int) -> tuple[int, ...]:
    """The numbers of the variables that `transient` names. At least one other must be left."""
    columns = []
    for variable in transient if is_sequence(transient) else [transient]:
        if not isinstance(variable, str):
            columns.append(whole("transient", variable, 0))
        elif names:
            columns.append(names.index(one_of("transient", variable, names)))
        else:
            raise ValueError(
                f"transient={variable!r} is a name, but the variables have none: pass a number from 0."
            )
    if not 0 < len(set(columns)) == len(columns) < size or max(columns) >= size:
        raise ValueError(
            f"transient={transient!r} does not fit {size} variables, counted from 0: name each at most once, and leave "
            "at least one to be the state."
        )
    return tuple(columns)


def require_no_memory(coefs: Array, columns: tuple[int, ...], names: tuple[str, ...]) -> None:
    """Refuse concrete coefficients in which a lag of one of these variables matters."""
    if is_traced(coefs):
        return
    own = np.asarray(by_lag(coefs))[:, :, list(columns)]
    if own.any():
        lag, equation, k = np.unravel_index(np.abs(own).argmax(), own.shape)
        raise ValueError(
            f"{names[columns[k]]} has memory, since its lag {lag + 1} has the coefficient {own[lag, equation, k]:.6g} "
            f"in the equation of {names[equation]}. Keep it as a state, or fit the VAR without its lags: "
            "jd.VAR.fit(data, transient=...)."
        )


class Moves(Tree):
    """The law of a VAR's variables that have no memory, given a move of the others. `VAR.split` returns it."""

    data = ("_coefs", "_cov", "_mean")
    static = ("_transient", "_state_names")

    def __init__(self, process: Any, transient: tuple[int, ...]) -> None:
        self._coefs, self._cov, self._mean = process.coefs, process.cov, process.mean
        self._transient = transient
        self._state_names = process.variables and tuple(process.variables[k] for k in self._kept)

    def __repr__(self) -> str:
        return f"Moves(variables {', '.join(map(str, self._transient))} of {len(self._mean)})"

    @property
    def _kept(self) -> list[int]:
        """The variables that are states."""
        return [k for k in range(len(self._mean)) if k not in self._transient]

    def _columns_in(self, chain: Chain) -> tuple[int, ...]:
        """The columns of the chain that hold the states, and then their lags or forecasts."""
        width, needed = (
            chain._states.size // len(chain._states),
            self._coefs.size // len(self._mean) ** 2 * len(self._kept),
        )
        own, names = self._state_names, chain.names
        if own and names and needed == len(own) and all(names.count(name) == 1 for name in own):
            return tuple(map(names.index, own))
        if width != needed or (own and names and names[: len(own)] != own):
            found, wanted = (", ".join(x or ()) or count for x, count in ((names, width), (own, needed)))
            raise ValueError(
                f"chain has the variables {found}, but the moves need {wanted}: pass a chain of the VAR that split "
                "returned."
            )
        return tuple(range(needed))

    def on(self, chain: Chain, n: int = 3) -> tuple[Array, Array]:
        """The variables' values on each move of a chain, and the weights of those values.

        Args:
            chain: Any chain of the remaining variables.
            n: The Gauss-Hermite points, for each variable, of what a move leaves unexplained.

        Returns:
            `values[i, j, m]`, their value on the move from state `i` to state `j` at node `m`, with a last dimension if
            there are several variables; and `weights[m]`, which sum to one.
        """
        require_one_chain(chain, "moves.on")
        n, count = whole("n", n, 1), len(self._transient)
        per_move = n**count * count * chain.dtype.itemsize
        if chain.n_states**2 * per_move > limits.dense_bytes:
            raise ValueError(
                f"The values on the moves of {chain.n_states:,} states would take "
                f"{format_bytes(chain.n_states**2 * per_move)}, past the limit of {format_bytes(limits.dense_bytes)}. "
                f"At n={n}, {math.isqrt(int(limits.dense_bytes) // per_move):,} states would fit: use fewer, lower n, "
                "or raise jd.limits.dense_bytes."
            )
        return _on_moves(n, self._columns_in(chain), bool(chain._announced), self, chain.states)


@program(static=3)
def _on_moves(
    n: int, columns: tuple[int, ...], has_forecasts: bool, moves: Moves, states: Array
) -> tuple[Array, Array]:
    coefs, cov, mean = jax.tree.map(
        lambda x: x.astype(states.dtype), (by_lag(moves._coefs), moves._cov, moves._mean)
    )
    kept, transient = np.array(moves._kept), np.array(moves._transient)
    size, order = len(kept), np.r_[kept, transient]
    gaps = states.reshape(len(states), -1)[:, np.array(columns)] - jnp.tile(mean[kept], len(coefs))[None]
    history = solve(forecast_map(coefs[:, kept][:, :, kept]), gaps.T).T if has_forecasts else gaps
    expected = dot(history, coefs[:, order][:, :, kept].mT.reshape(history.shape[1], -1))

    # With the states' shocks first, the root of the covariance holds the regression and the root of its residual.
    root = semidefinite_root(cov[np.ix_(order, order)])
    own_root = root[:size, :size] + jnp.diag((diagonal(root)[:size] == 0).astype(root.dtype))
    slopes = dot(root[size:, :size], solve_lower(own_root, jnp.eye(size, dtype=root.dtype)))
    rule = quadrature.gauss_hermite(n, states.dtype)
    index = np.array(list(product(range(n), repeat=len(transient))))
    residuals = dot(rule.points[index], root[size:, size:].T)

    from_origin = mean[transient][None] + expected[:, size:] - dot(expected[:, :size], slopes.T)
    values = from_origin[:, None, None] + dot(gaps[:, :size], slopes.T)[None, :, None] + residuals[None, None]
    # Traced coefficients could not be checked for lags that matter.
    memory = coefs[:, :, transient]
    values *= jnp.where(memory.any(), jnp.nan, steep(memory))
    return values[..., 0] if len(transient) == 1 else values, jax.nn.softmax(rule.log_weights[index].sum(1))
