"""A chain as the NumPy arrays that other toolkits take.

Everything here is in float64. The rows of a float32 chain sum to one only at that precision, so they are rescaled after
they are widened. There are four forms: the states with a dense matrix, a SciPy sparse matrix, a grid and a matrix for
each axis, and the arrays of VFI Toolkit.
"""

from typing import Any

import numpy as np
from jax import Array

from jaxdisc.base.checks import is_traced
from jaxdisc.base.files import optional
from jaxdisc.base.linalg import by_precision
from jaxdisc.chain import ages
from jaxdisc.chain.factored import Factored
from jaxdisc.chain.storage import Listed
from jaxdisc.chain.stored import Stored

# The remedy for a chain that cannot be split by axis.
_APART = (
    "To get independent axes, discretize each variable by itself and join them with jd.Chain.product. Otherwise "
    "use chain.to_numpy(), and treat the states as one list. For a VAR with a grid for each variable, call "
    "jd.maxent(process, grid='product')."
)


def _double(array: Any) -> np.ndarray:
    """A writable copy in float64."""
    if is_traced(array):
        raise TypeError("A traced chain has no NumPy arrays: return it from the jitted function first.")
    return np.array(array, np.float64)


def _rows(matrix: Array) -> np.ndarray:
    """Probabilities in float64, with rows that sum to one at that precision."""
    wide = _double(matrix)
    return wide if matrix.dtype == np.float64 else wide / wide.sum(-1, keepdims=True)


def to_numpy(chain: Stored) -> tuple[np.ndarray, np.ndarray]:
    """The states and the matrix in float64."""
    return _double(chain.states), _rows(chain.P)


def sparse_matrix(rows: Listed) -> Any:
    """The matrix in SciPy's compressed rows, in float64."""
    from scipy.sparse import csr_matrix

    chances, successors = rows
    size = len(chances)
    row_starts = np.arange(size + 1) * chances.shape[1]
    matrix = csr_matrix((_rows(chances).ravel(), np.array(successors).ravel(), row_starts), (size, size))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def to_quantecon(chain: Stored) -> Any:
    """A `quantecon.MarkovChain` in float64."""
    if rows := chain._storage.exported():
        states = _double(chain.states)
        matrix = sparse_matrix(rows)
    else:
        states, matrix = to_numpy(chain)
    return optional("quantecon", "Chain.to_quantecon").MarkovChain(matrix, state_values=states)


def _varies_along(array: np.ndarray, dims: int, tolerance: float) -> list[int]:
    """Those of the first `dims` dimensions along which the array changes by more than `tolerance`."""
    return [dim for dim in range(dims) if np.ptp(array, dim).max() > tolerance]


def per_axis(chain: Stored) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each axis's grid and matrix, in the order of the variables."""
    if not chain._storage.has_axes:
        return [to_numpy(chain)]
    shape = chain.shape
    tolerance = by_precision(chain.factors[0], 1e-9, 1e-4)
    columns = np.moveaxis(_double(chain.states).reshape(*shape, -1), -1, 0)

    # Each axis owns the variables that change along it. A constant variable goes to the axis in its own position.
    owned: list[list[int]] = [[] for _ in shape]
    for k, column in enumerate(columns):
        along = _varies_along(column, len(shape), tolerance * np.ptp(column))
        if len(along) > 1:
            name = chain.names[k] if chain.names else k
            raise ValueError(
                f"Variable {name} changes along axes {along}, as on a VAR's rotated "
                f"grid or a grid for each age, so it has no grid of its own. {_APART}"
            )
        owner = along[0] if along else min(k, len(shape) - 1)
        owned[owner].append(k)

    factors = Factored(chain._layout, chain.factors).written_out()
    found: list[tuple[np.ndarray, Any]] = []
    for k in sorted(range(len(shape)), key=lambda axis: owned[axis]):
        factor = _rows(chain._layout.unmerge(factors[k]))
        # The axis that each of the factor's dimensions stands for, apart from the last.
        axes = [*range(len(shape)), *chain._layout.given[k]]
        others = sorted({axes[dim] for dim in _varies_along(factor, len(axes), tolerance)} - {k})
        if others and not chain._layout.by_variable:
            raise ValueError(
                f"The moves on axis {k} depend on axes {others}, so it has no matrix of its own. {_APART}"
            )
        # We read along this axis, at the first point of every other.
        line = tuple(slice(None) if dim == k else 0 for dim in range(len(axes)))
        grid = columns[owned[k]][:, *line[: len(shape)]]
        points = np.array(grid[0] if len(grid) == 1 else grid.T)
        matrix = np.broadcast_to(factor[line], (shape[k], shape[k]))
        found.append((points, None if others else matrix.copy()))
    return found


def vfi(chain: Any) -> dict[str, np.ndarray]:
    """VFI Toolkit's joint grid and matrix, in which the first axis runs fastest."""
    by_age = chain._layout.age is not None
    shape = ages.within(chain._layout).shape
    order = np.arange(np.prod(shape)).reshape(shape).ravel("F")
    life = chain.by_age(matrices=False) if by_age else None
    states = _double(life.states if life else chain.states[None])[:, order]
    width = states[0, 0].size
    # With another number of variables than of axes, the toolkit takes the states as one list.
    sizes = list(shape) if width == len(shape) else [len(order)] + [1] * (width - 1)
    content = {"n_z": _double([sizes])}
    if life:
        return content | {
            "N_j": _double(len(states)),
            "z_grid_J": np.moveaxis(states, 0, -1),
            "pi_z_J": np.moveaxis(_rows(ages.matrices(chain))[:, order[:, None], order], 0, -1),
            "jequaloneDist_z": _rows(life.mass[0])[order],
        }
    content |= {"z_grid": states[0], "pi_z": _rows(chain.P)[np.ix_(order, order)]}
    if chain._shares:
        # The matrix alone does not determine the shares of permanent types.
        content["statdist_z"] = _rows(chain.stationary())[order]
    return content
