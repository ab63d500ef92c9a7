"""The types of the arguments that recur throughout the package."""

from collections.abc import Sequence
from typing import Protocol, TypeAlias

import numpy as np
from jax.typing import ArrayLike


class HasArray(Protocol):
    """Anything that NumPy can read as an array, such as a table of pandas."""

    def __array__(self) -> np.ndarray: ...


# What a user may pass for a number or an array of them.
Numbers: TypeAlias = ArrayLike | HasArray | Sequence["Numbers"]
# The points on each axis: one number for all, or one for each.
Sizes: TypeAlias = int | Sequence[int]
DType: TypeAlias = np.dtype
