"""A chain as the NumPy arrays that other toolkits take."""

from typing import Any

import numpy as np

from jaxdisc.base import thresholds
from jaxdisc.base.checks import is_traced
from jaxdisc.base.files import optional
from jaxdisc.base.linalg import by_precision
from jaxdisc.chain import ages
from jaxdisc.chain.stored import Stored

_APART = (
    "To get independent axes, discretize each variable by itself and join them with jd.Chain.product. Otherwise "
    "use chain.to_numpy(), and treat the states as one list. For a VAR with a grid for each variable, call "
    "jd.maxent(process, grid='product')."
)


def _double(array: Any) -> np.ndarray:
    if is_traced(array):
        raise TypeError("A traced chain has no NumPy arrays: return it from the jitted function first.")
    return np.array(array, np.float64)


def _rows(matrix: Any) -> np.ndarray:
    """Probabilities in float64, with rows that sum to one at that precision."""
    wide = _double(matrix)
    return wide if matrix.dtype == np.float64 else wide / wide.sum(-1, keepdims=True)


def to_numpy(chain: Stored) -> tuple[np.ndarray, np.ndarray]:
    """The states and the matrix in float64."""
    return _double(chain.states), _rows(chain.P)


def stays_sparse(chain: Stored) -> bool:
    """Whether a chain is sparse, and too large to be handed over as a dense matrix."""
    return chain._layout.sparse and chain.n_states > thresholds.DENSE


def sparse_matrix(chain: Stored) -> Any:
    """A sparse chain's matrix in SciPy's compressed rows, in float64."""
    from scipy.sparse import csr_matrix

    chances, successors = map(chain._layout.gather, chain.factors)
    starts = np.arange(chain.n_states + 1) * chances.shape[1]
    matrix = csr_matrix((_rows(chances).ravel(), np.array(successors).ravel(), starts), (chain.n_states,) * 2)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def to_quantecon(chain: Stored) -> Any:
    """A `quantecon.MarkovChain` in float64."""
    states, matrix = (_double(chain.states), sparse_matrix(chain)) if stays_sparse(chain) else to_numpy(chain)
    return optional("quantecon", "Chain.to_quantecon").MarkovChain(matrix, state_values=states)


def _varies_along(array: np.ndarray, dims: int, tolerance: float) -> list[int]:
    return [dim for dim in range(dims) if np.ptp(array, dim).max() > tolerance]


def per_axis(chain: Stored) -> list[tuple[np.ndarray, Any]]:
    """Each axis's grid and matrix, in the order of the variables."""
    if chain._layout.sparse:
        return [to_numpy(chain)]
    shape, tolerance = chain.shape, by_precision(chain.factors[0], 1e-9, 1e-4)
    columns = np.moveaxis(_double(chain.states).reshape(*shape, -1), -1, 0)
    owned: list[list[int]] = [[] for _ in shape]
    for k, column in enumerate(columns):
        along = _varies_along(column, len(shape), tolerance * np.ptp(column))
        if len(along) > 1:
            raise ValueError(
                f"Variable {chain.names[k] if chain.names else k} changes along axes {along}, as on a VAR's rotated "
                f"grid or a grid for each age, so it has no grid of its own. {_APART}"
            )
        owned[along[0] if along else min(k, len(shape) - 1)].append(k)
    found: list[tuple[np.ndarray, Any]] = []
    for k in sorted(range(len(shape)), key=owned.__getitem__):
        factor = _rows(chain._layout.unmerge(chain.factors[k]))
        axes = [*range(len(shape)), *chain._layout.given[k]]
        others = sorted({axes[dim] for dim in _varies_along(factor, len(axes), tolerance)} - {k})
        if others and not chain._layout.by_variable:
            raise ValueError(
                f"The moves on axis {k} depend on axes {others}, so it has no matrix of its own. {_APART}"
            )
        line = tuple(slice(None) if dim == k else 0 for dim in range(len(axes)))
        grid = columns[owned[k]][:, *line[: len(shape)]]
        matrix = np.broadcast_to(factor[line], (shape[k],) * 2)
        found.append((np.array(grid[0] if len(grid) == 1 else grid.T), None if others else matrix.copy()))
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
    content = {"n_z": _double([shape if width == len(shape) else [len(order), *[1] * (width - 1)]])}
    if life:
        return content | {
            "N_j": _double(len(states)),
            "z_grid_J": np.moveaxis(states, 0, -1),
            "pi_z_J": np.moveaxis(_rows(ages.matrices(chain))[:, order[:, None], order], 0, -1),
            "jequaloneDist_z": _rows(life.mass[0])[order],
        }
    content |= {"z_grid": states[0], "pi_z": _rows(chain.P)[np.ix_(order, order)]}
    return content | ({"statdist_z": _rows(chain.stationary())[order]} if chain._shares else {})
