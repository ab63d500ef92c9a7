"""What point clouds and fitted chains share: their states are scattered points, and their size is a number of states.

`maxent` and `fit_grid` know them only through `ScatteredGrid`. Each kind chooses its own points, builds its own chain,
and words its own warnings.
"""

from typing import ClassVar, Self

from jax.sharding import Mesh

from jaxdisc.chain.chain import Chain
from jaxdisc.methods.maxent.grid import Grid
from jaxdisc.processes.markov import MarkovProcess


class ScatteredGrid(Grid):
    """A grid that is not a tensor grid.

    Attributes:
        name: What `grid=` calls the kind.
        noun: What a message calls one.
        default_states: Its number of states if the user gives none.
    """

    name: ClassVar[str]
    noun: ClassVar[str]
    default_states: ClassVar[int]

    @classmethod
    def obstacle(cls, process: MarkovProcess) -> str | None:
        """Why a process cannot have this kind of grid, as the end of a sentence, or `None` if it can."""
        raise NotImplementedError

    @classmethod
    def require(cls, process: MarkovProcess) -> None:
        """Refuse a process that cannot have this kind of grid."""
        if cause := cls.obstacle(process):
            raise ValueError(f"grid={cls.name!r} {cause}")

    @classmethod
    def pinned(cls, process: MarkovProcess, max_states: int) -> tuple[Self, str | None]:
        """The grid of a concrete process for `fit_grid`, and what falls short in it, if anything."""
        raise NotImplementedError

    @classmethod
    def fresh_chain(
        cls, process: MarkovProcess, max_states: int, mesh: Mesh | None
    ) -> tuple[Chain, str | None]:
        """The chain of a concrete process on a grid that is chosen for it, and what falls short in it, if anything."""
        raise NotImplementedError

    def chain(self, process: MarkovProcess, mesh: Mesh | None) -> tuple[Chain, str | None]:
        """The chain on this pinned grid, and any reason why the grid no longer suits a concrete process."""
        raise NotImplementedError
