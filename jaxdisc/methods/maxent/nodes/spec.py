"""What the rest of `maxent` knows of a grid. Every kind of grid becomes one of these before any row is posed."""

from collections.abc import Iterable
from typing import Any

from jaxdisc.base.checks import Rule
from jaxdisc.base.tree import Tree
from jaxdisc.grids import quadrature
from jaxdisc.grids.quadrature import Nodes
from jaxdisc.processes.joint import JointProcess
from jaxdisc.processes.markov import MarkovProcess


class GridSpec(Tree):
    """How a grid places its nodes, given a process. A subclass provides `shape` and `nodes`.

    Attributes:
        shape: The number of points on each axis.
        oblique: Whether the axes are not at right angles, so that their shocks are correlated.
        reach: If known, how many leading axes each axis depends on.
        symmetric: Whether a Gaussian process's nodes are symmetric around its mean.
        alike: Whether a linear process has the same nodes on all axes with as many points.
    """

    shape: tuple[int, ...]
    oblique: Any = False
    reach: tuple[int, ...] | None = None
    symmetric: Any = False
    alike = False

    def rules(self) -> Iterable[Rule]:
        """The conditions on the grid's own values."""
        return ()

    def is_joint(self, process: MarkovProcess) -> bool:
        """Whether each row is one dual over all the states, and not one per axis."""
        return isinstance(process, JointProcess) and not process.separable

    def system(self, process: MarkovProcess) -> Any:
        """The process on the grid's axes."""
        return process.system()

    def nodes(self, system: Any, moments: int) -> list[Nodes]:
        """The nodes of each free axis of that system."""
        raise NotImplementedError

    def states(self, process: MarkovProcess, moments: int) -> Nodes:
        """For joint rows, every state in the user's units."""
        return quadrature.tensor(self.nodes(process, moments))


def free_axes(process: MarkovProcess) -> list[int]:
    """The axes that have to be discretized."""
    return [k for k, axis in enumerate(process.axes) if axis.free]
