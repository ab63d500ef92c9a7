"""What the rest of `maxent` knows of a grid. Every kind of grid becomes one of these before any row is posed."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from jax import Array

from jaxdisc.base.checks import Rule, all_hold
from jaxdisc.base.tree import Tree
from jaxdisc.grids import quadrature
from jaxdisc.grids.quadrature import Nodes
from jaxdisc.processes.joint import JointProcess
from jaxdisc.processes.markov import MarkovProcess


class Placer(Tree):
    """A way to place nodes. A subclass provides `shape` and `nodes`.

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


class Aims(NamedTuple):
    """The static options of the solver."""

    moments: int
    nearest: bool


class Request(NamedTuple):
    """What may be traced in a call: the process, its grid, and the least prior weight of a node, if there is one."""

    process: Any
    grid: Placer
    floor: Array | None = None

    def valid(self, moments: int) -> Array:
        """Whether every rule holds."""
        rules = [*floor_rules(self.floor), *self.grid.rules(), *self.process.moment_rules(moments)]
        return all_hold(rules) & self.process.valid()


def floor_rules(floor: Array | None) -> list[Rule]:
    """The condition on `prior_floor`."""
    remedy = "must be at least 0 and below 1: the authors use 1e-8"
    return [] if floor is None else [Rule((floor >= 0) & (floor < 1), "prior_floor", floor, remedy)]


def free_axes(process: MarkovProcess) -> list[int]:
    """The axes that have to be discretized."""
    return [k for k, axis in enumerate(process.axes) if axis.free]
