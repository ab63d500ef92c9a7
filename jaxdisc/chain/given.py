"""A chain given the path of one variable that moves by itself, such as the aggregate state that households share.

If the variable's next value `b` depends only on its current value `a`, the matrix factors as

    P[(a, i), (b, j)] = Q[a, b] * P[a, b, i, j],

where `i` and `j` number the states of the other variables. `split` finds those two parts. `for_paths` gives the chain
an axis for the variable, on which a simulation can follow a given path.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdisc.base.checks import as_array, is_traced, one_of, show, whole
from jaxdisc.base.linalg import by_precision
from jaxdisc.base.types import Numbers
from jaxdisc.chain import simulate
from jaxdisc.chain.factored import Factored
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.stored import Stored

# A matrix that is printed to four digits may show the chance of one move this far apart in two rows.
_PRINTED = 2.1e-4


class Given(NamedTuple):
    """The result of `Chain.given`, for a variable with `A` values, each of which has `I` states.

    Attributes:
        aggregate: The chain of that variable, with its values in the order in which the states first have them.
        states: `(A, I)`, or `(A, I, K)` for several: the other variables' values.
        P: `(A, A, I, I)`. `P[a, b]` is their matrix when the variable moves from `a` to `b`.
    """

    aggregate: Any
    states: Array
    P: Array


def column_of(chain: Stored, variable: int | str) -> tuple[int, str]:
    """The column of the states that a number or a name stands for, and what a message calls it."""
    count = chain._states.size // len(chain._states)
    if isinstance(variable, str) and not chain.names:
        raise ValueError(
            f"variable={variable!r} is a name, but the chain has none: pass a number from 0 to {count - 1}."
        )
    if isinstance(variable, str) and chain.names:
        if chain.names.count(one_of("variable", variable, chain.names)) > 1:
            raise ValueError(
                f"variable={variable!r} names several columns: pass a number from 0 to {count - 1}."
            )
        return chain.names.index(variable), variable
    column = whole("variable", variable, 0)
    if column >= count:
        raise ValueError(f"variable={variable} does not exist: the chain has {count}, counted from 0.")
    return column, chain.names[column] if chain.names else f"variable {column}"


def _along(chain: Stored, axis: int) -> np.ndarray:
    """The states, with a row for each index on an axis."""
    return np.moveaxis(np.arange(chain.n_states).reshape(chain.shape), axis, 0).reshape(chain.shape[axis], -1)


def _groups(chain: Stored, column: int, name: str) -> np.ndarray:
    """`(A, I)`, the states that have each of the variable's values."""
    if is_traced(chain._states):
        if len(chain.shape) != chain._states.size // len(chain._states):
            raise TypeError(
                f"The states are traced, and {name} has no axis of its own, so its values cannot be told apart: make "
                "the states outside jit, vmap and grad, or join the variables by jd.Chain.product."
            )
        return _along(chain, column)
    values = np.asarray(chain.states).reshape(chain.n_states, -1)[:, column]
    # Values that differ only by rounding are one.
    order = np.argsort(values, kind="stable")
    is_new = np.diff(values[order]) > by_precision(values, 1e-12, 1e-6) * np.abs(values).max()
    groups = sorted(map(np.sort, np.split(order, np.flatnonzero(is_new) + 1)), key=min)
    if odd := [group for group in groups if len(group) != len(groups[0])]:
        raise ValueError(
            f"{name} is {show(values[0])} in {len(groups[0])} states, but {show(values[odd[0][0]])} in {len(odd[0])}: "
            "each of its values needs as many states."
        )
    if len(groups) == chain.n_states:
        raise ValueError(
            f"{name} has another value in every state, so nothing is left to move beside it. For a VAR, use "
            'grid="product", or join independent chains by jd.Chain.product.'
        )
    return np.array(groups)


def _factored(chain: Stored, groups: np.ndarray, values: Array, name: str) -> tuple[Array, Array]:
    """`Q` and `P`, from the dense matrix. If the variable does not move by itself, it is an error, or NaN if traced."""
    blocks = chain.P[groups[:, None, :, None], groups[None, :, None]]
    by_row = blocks.sum(3)
    least, most = by_row.min(2), by_row.max(2)
    rounding = _PRINTED if "matrix" in chain.method else 0
    allowed = jnp.where(least > 0, rounding, 0) + by_precision(blocks, 1e-9, 1e-5)
    excess = most - least - allowed
    if not is_traced(excess, values) and excess.max() > 0:
        a, b = np.unravel_index(int(excess.argmax()), excess.shape)
        low, high = (groups[a, int(pick(by_row[a, b]))] for pick in (jnp.argmin, jnp.argmax))
        raise ValueError(
            f"{name} does not move by itself: its chance of going from {show(values[a])} to {show(values[b])} is "
            f"{float(least[a, b]):.6g} in state {low}, but {float(most[a, b]):.6g} in state {high}. Choose a variable "
            "whose moves depend on no other, or correct the matrix."
        )
    # A move that never happens gets the others' law over all moves, so that its rows too sum to one.
    happens = by_row[..., None] > 0
    given = jnp.where(
        happens, blocks / jnp.where(happens, by_row[..., None], 1), blocks.sum(1, keepdims=True)
    )
    poison = jnp.where(excess.max() > 0, jnp.nan, 1).astype(blocks.dtype)
    return poison * by_row.mean(2), poison * given


def _values(chain: Stored, column: int, groups: np.ndarray) -> Array:
    """The variable's value in each group. It is NaN if traced states do not share one."""
    values = chain.states.reshape(chain.n_states, -1)[:, column][groups]
    is_shared = jnp.ptp(values, 1).max() <= by_precision(values, 1e-9, 1e-4) * jnp.abs(values).max()
    return jnp.where(is_shared, values[:, 0], jnp.nan)


def split(chain: Any, variable: int | str) -> Given:
    """The variable's own chain, and the states and the matrices of the others."""
    column, name = column_of(chain, variable)
    groups = _groups(chain, column, name)
    values = _values(chain, column, groups)
    own, given = _factored(chain, groups, values, name)
    states = chain.states.reshape(chain.n_states, -1)
    others = states[:, np.delete(np.arange(states.shape[1]), column)][groups]
    labels = {"names": chain.names and (name,), "discrete": (0,) if column in chain._discrete else ()}
    aggregate = type(chain)(
        Layout.of((len(own),)), [own], values, jnp.zeros(len(own), jnp.int32), chain.method, **labels
    )
    return Given(aggregate, others[..., 0] if others.shape[-1] == 1 else others, given)


class Following(NamedTuple):
    """What a simulation needs in order to follow a path of one variable.

    Attributes:
        layout: That of a chain in which the variable has the `axis`, and `factors` are its factors.
        path: The index on that axis in each period. Under tracing, it is all -1 if the path is not possible.
        states: For each state of that chain, the number of the user's.
        first: Which of the user's states have the path's first value.
    """

    layout: Layout
    factors: tuple[Array, ...]
    axis: int
    path: Array
    states: np.ndarray
    first: Array

    def first_law(self, stationary: Array) -> Array:
        """The stationary law given the path's first value."""
        law = jnp.where(self.first, stationary, 0)
        if not is_traced(law) and not law.any():
            raise ValueError("given begins with a value that has no stationary mass: pass start= too.")
        return law / law.sum()

    def paths(self, panel: int | None, seed: Array, start: Array) -> Array:
        """The user's state indices, from first ones that must have the path's first value."""
        agrees = simulate.in_range(start, len(self.states)) & self.first[start].all()
        if not is_traced(agrees) and not agrees:
            odd = start.ravel()[self.first[start.ravel()].argmin()]
            raise ValueError(
                f"start has the state {odd}, which lacks the first value of given: correct either."
            )
        start = jnp.where(agrees, jnp.asarray(np.argsort(self.states), jnp.int32)[start], -1)
        found = simulate.paths(
            self.layout, len(self.path), panel, self.axis, self.factors, seed, start, self.path
        )
        return jnp.where(found < 0, -1, jnp.asarray(self.states, jnp.int32)[found])


def _own_axis(chain: Stored, groups: np.ndarray) -> int | None:
    """The axis that has these groups, if its factor's shape shows that it moves by itself."""
    for axis, size in enumerate(chain.shape if chain._storage.has_axes else ()):
        factor = chain.factors[axis]
        is_alone = not chain._layout.given[axis] and factor.size == factor.shape[axis] * factor.shape[-1]
        if is_alone and size == len(groups) and np.array_equal(_along(chain, axis), groups):
            return axis
    return None


def _indices(path: Numbers, steps: int, values: Array, matrix: Array, name: str) -> Array:
    """The index of each value of a path among `values`, whose moves `matrix` must allow."""
    path = as_array("given", path, values.dtype)
    if path.shape != (steps,):
        raise ValueError(
            f"given has shape {path.shape}, but steps={steps}: pass one value of {name} for each period."
        )
    gaps = jnp.abs(path[:, None] - values[None])
    index = gaps.argmin(1).astype(jnp.int32)
    # A value may have been through float32.
    is_known = gaps.min(1) <= 2e-7 * jnp.abs(values).max()
    is_possible = matrix[index[:-1], index[1:]] > 0
    if is_traced(is_known, is_possible):
        return jnp.where(is_known.all() & is_possible.all(), index, -1)
    if not is_known.all():
        t = int(is_known.argmin())
        raise ValueError(
            f"given has {show(path[t])} in period {t}, which is not a value of {name}: use {show(values)}."
        )
    if not is_possible.all():
        t = int(is_possible.argmin())
        raise ValueError(
            f"given goes from {show(path[t])} in period {t} to {show(path[t + 1])} in period {t + 1}, which {name} "
            "never does: correct the path."
        )
    return index


def for_paths(chain: Stored, given: Numbers, steps: int) -> Following:
    """Read the `given=` of a simulation. A chain that has no axis for the variable is rearranged from its matrix."""
    if not isinstance(given, dict) or len(given) != 1:
        raise ValueError("given takes one variable and its path, as in given={'regime': path}.")
    ((variable, path),) = given.items()
    column, name = column_of(chain, variable)
    chain = chain._without_mesh() if chain._layout.mesh else chain
    groups = _groups(chain, column, name)
    values, count = _values(chain, column, groups), len(groups)
    layout, factors, axis, states = (
        chain._layout,
        chain.factors,
        _own_axis(chain, groups),
        np.arange(chain.n_states),
    )
    if axis is None:
        own, others = _factored(chain, groups, values, name)
        layout, axis, states = Layout(groups.shape, ((), (0,))), 0, groups.ravel()
        factors = (own[:, None], others.swapaxes(1, 2))
    matrix = jnp.broadcast_to(
        Factored(layout, factors).written_out()[axis].reshape(-1, count), (count, count)
    )
    index = _indices(path, steps, values, matrix, name)
    first = jnp.zeros(chain.n_states, bool).at[jnp.asarray(groups)[index[0]]].set(True)
    return Following(layout, factors, axis, index, states, first)
