"""Where the nodes go: one class for each kind of grid, and the rotations of a whitened VAR that they use.

Any rotation keeps a whitened VAR's shocks independent, so its rows can still be solved axis by axis.
"""

import math
from collections.abc import Iterable
from typing import Any

import jax
from jax import Array

from jaxdisc.base import thresholds
from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import Rule, as_array, finite, is_traced, positive, show
from jaxdisc.base.linalg import (
    diagonal,
    dot,
    epsilon,
    plane_rotation,
)
from jaxdisc.base.programs import always, program
from jaxdisc.base.tree import Tree
from jaxdisc.grids import named, quadrature
from jaxdisc.grids.quadrature import Nodes
from jaxdisc.grids.spans import MANY_POINTS, crowded_axis
from jaxdisc.methods.maxent import following
from jaxdisc.methods.maxent.following import can_follow, follow, is_triangular
from jaxdisc.processes.joint import JointProcess
from jaxdisc.processes.lags import variable_pulls
from jaxdisc.processes.linear import is_rotatable
from jaxdisc.processes.markov import MarkovProcess, system_of


class GridSpec(Tree):
    """How a grid places its nodes, given a process. A subclass provides `shape` and `nodes`.

    Attributes:
        shape: The number of points on each axis.
        reach: If known, how many leading axes each axis depends on.
        symmetric: Whether a Gaussian process's nodes are symmetric around its mean.
        alike: Whether a linear process has the same nodes on all axes with as many points.
    """

    shape: tuple[int, ...]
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
        return system_of(process)

    def nodes(self, system: Any, moments: int) -> list[Nodes]:
        """The nodes of each free axis of that system."""
        raise NotImplementedError

    def states(self, process: MarkovProcess, moments: int) -> Nodes:
        """For joint rows, every state in the user's units."""
        return quadrature.tensor(self.nodes(process, moments))


def free_axes(process: MarkovProcess) -> list[int]:
    """The axes that have to be discretized."""
    return [k for k, axis in enumerate(process.axes) if axis.free]


class Grid(GridSpec):
    """A choice of grid, to pass back to `jd.maxent` as `grid=`. `jd.fit_grid` makes it.

    It is stated relative to the process, so when the parameters change the nodes move with them, and
    the chain is a smooth function of the parameters. The spans are those where it was pinned, and follow the
    process's persistence from there.

    Attributes:
        shape: The number of points on each axis.
        spans: `(axes, 2)`, how far each axis reaches below and above its mean, in its unconditional
            standard deviations. Lags and given chains have no row.
        rotation: For a VAR, the axes as columns, in the space where its shocks are independent.
        bends: `None`, or for each axis the `c` of nodes that are a multiple of `sinh(c u)`, with `u` even.
        oblique: Always false, since the axes are at right angles.
    """

    data = ("spans", "rotation", "bends", "_zeros", "_anchor")
    static = ("shape", "reach", "_structure", "_geometric_ends", "_given", "_reached")
    oblique = False

    def __init__(self, shape: tuple[int, ...], spans: Array, rotation: Array | None = None) -> None:
        self.shape, self.spans, self.rotation = shape, spans, rotation
        self.bends: Any = None
        # Where the rotation makes a VAR's coefficients zero. With a `reach`, the axes turn to keep them zero.
        self._zeros: Any = None
        self.reach = None
        # As in `MarkovProcess._structure`.
        self._structure: Any = None
        # As in `Nodes.geometric_ends`. A grid that is chosen for the distribution gives up exact rows there.
        self._geometric_ends = False
        # On a product grid, the axes whose next value each variable's is drawn after.
        self._given: Any = None
        # The process that the spans were chosen for, if they follow another, and any distribution error reached there.
        self._anchor: Any = None
        self._reached: Any = None

    @property
    def symmetric(self) -> bool:
        """A rotated grid reaches as far below as above."""
        return self.rotation is not None

    def __repr__(self) -> str:
        return f"Grid(shape={self.shape}, spans={show(self.spans)})"

    def rules(self) -> Iterable[Rule]:
        return [Rule((self.spans > 0).all(), "span", self.spans, "must be positive")]

    def _basis(self, system: Any) -> Array:
        rotation = self.rotation.astype(system.dtype)  # type: ignore[union-attr]
        # `follow` needs JAX's derivatives, so the host calls it only if the parameters have moved.
        if not self.reach or (xp.on_host and is_triangular(rotation, system.coefs, self._zeros)):
            return rotation
        return follow(rotation, system.coefs, self._zeros)

    def system(self, process: MarkovProcess) -> Any:
        system = system_of(process)
        return system if self.rotation is None else system.rotated(self._basis(system))

    def nodes(self, system: Any, moments: int) -> list[Nodes]:
        spans, bends = jax.tree.map(lambda x: x.astype(system.dtype), (self.spans, self.bends))

        if self._anchor is not None:
            factors = following.factors(system, self.shape, moments, spans[:, 0], self._anchor)
            # Crowded nodes suit any persistence as they are.
            is_crowded = bends is not None and max(self.shape) >= MANY_POINTS and following.is_normal(system)
            spans = spans * (xp.where(bends > 0, 1, factors) if is_crowded else factors)[:, None]

        def axis(row: int, k: int) -> Nodes:
            if self.shape[k] == 1:
                return _middle(system, k)
            where = (k, self.shape[k], spans[row, 0], spans[row, 0 if self.symmetric else 1])
            return system.auto_nodes(*where) if bends is None else system.bent_nodes(*where, bends[row])

        ends = () if self._geometric_ends else None
        return [axis(row, k)._replace(geometric_ends=ends) for row, k in enumerate(free_axes(system))]


@program("choosing the grid", static=2, host=lambda _, __, system: system._is_own)
def by_rule(shape: tuple[int, ...], moments: int, system: MarkovProcess) -> Grid:
    """The grid that a process gives itself in closed form. It has no derivative in the parameters."""
    fixed, axes = xp.stop_gradient(system), free_axes(system)
    spans = [fixed.auto_spans(k, shape, moments) for k in axes]
    bends = [fixed.auto_bend(k, *pair) for k, pair in zip(axes, spans, strict=True)]
    grid = Grid(shape, xp.asarray(spans, system.dtype))
    if bends[0] is None:
        return crowded(moments, fixed, grid)
    return grid._replace(bends=xp.asarray(bends, system.dtype))


def crowded(moments: int, system: Any, grid: Grid) -> Grid:
    """The grid with uneven nodes on each axis of a Gaussian system that has many points, if its rows are then exact.

    No span grows, so the other axes keep the room that they had.
    """
    many = [k for k in free_axes(system) if grid.shape[k] >= MANY_POINTS]
    if not many or moments > 2 or not (following.is_normal(system) and system.shifts):
        return grid
    system = system if grid.rotation is None else system.rotated(grid.rotation)
    size, std, index = system.size, system.std, xp.arange(system.size)
    own = xp.abs(diagonal(system.coefs)[:size])
    others = variable_pulls(system.coefs[:size], system.axes) - xp.diag(own)
    spans, bends = grid.spans[:, 0], xp.zeros_like(std)
    # The second pass sees the narrower spans that the first gave to later axes.
    for k in many * min(len(many), 2):
        span, bend, exact = crowded_axis(grid.shape[k], std[k], own[k], dot(others[k], spans * std))
        taken = (index == k) & exact & (span <= spans[k])
        spans, bends = xp.where(taken, span, spans), xp.where(taken, bend, bends)
    # The end rows do not jump here, but they could once the grid is pinned and the process moves.
    ends = len(system.axes) == 1 or grid._geometric_ends
    return grid._replace(spans=xp.stack([spans, spans], 1), bends=bends, _geometric_ends=ends)


@program("choosing the grid", static=1, host=lambda _, process, __: process._is_own)
def _anchor(moments: int, process: MarkovProcess, grid: Grid) -> following.Anchor | None:
    system = system_of(xp.stop_gradient(process))
    return following.anchor(
        system if grid.rotation is None else system.rotated(grid.rotation), grid.shape, moments
    )


def anchored(process: MarkovProcess, grid: Grid, moments: int) -> Grid:
    """The grid with spans that follow a prepared process from where it is now."""
    return grid._replace(_anchor=_anchor(moments, process, grid))


@program("choosing the grid", host=always)
def with_spans(grid: Grid, spans: tuple[Array | None, ...]) -> Grid:
    """The grid with the user's span on each axis that has one, which is then even."""
    if all(x is None for x in spans):
        return grid
    rows = [own if x is None else xp.full_like(own, x) for own, x in zip(grid.spans, spans, strict=True)]
    # Crowded nodes bring geometric ends with them, which an even grid does not keep.
    grid = grid._replace(_geometric_ends=grid._geometric_ends and grid.bends is None)
    keeps_bend = xp.asarray([x is None for x in spans])
    is_even = grid.bends is None or all(x is not None for x in spans)
    return grid._replace(spans=xp.stack(rows), bends=None if is_even else xp.where(keeps_bend, grid.bends, 0))


def kept_triangular(system: Any, grid: Grid) -> Grid:
    """A grid as a search returns it. If it is large and in a Schur basis, it gets the `reach` that keeps it in one."""
    size, zeros = len(grid.shape), grid._zeros
    is_large = zeros is not None and math.prod(grid.shape) > thresholds.ANY_ROTATION and size == system.size
    if is_large and is_traced(zeros):
        # Which axes form complex pairs is not known yet, so every axis may depend on the next.
        return grid._replace(reach=tuple(min(k + 2, size) for k in range(size)))
    if is_large and can_follow(grid.rotation, system.coefs, zeros):
        return grid._replace(reach=tuple(row.count(False) for row in zeros.tolist()))
    return grid._replace(_zeros=None)


class Named(GridSpec):
    """One rule on every axis: "auto" or one of `named.NAMES`. `spans` has the user's span or `None` for each free axis.

    For the papers' grids a VAR is rotated so that its axes have equal variances. If an axis has one point, it is not,
    so that the shock which is switched off is that variable's own.
    """

    data = ("spans",)
    static = ("shape", "name")

    def __init__(self, shape: tuple[int, ...], spans: tuple[Array | None, ...], name: str = "auto") -> None:
        self.shape, self.spans, self.name = shape, spans, name

    @property
    def symmetric(self) -> bool:
        return 1 not in self.shape

    @property
    def alike(self) -> bool:  # type: ignore[override]
        return self.symmetric and self.name not in ("auto", "quantile") and all(x is None for x in self.spans)

    def rules(self) -> Iterable[Rule]:
        return [positive("span", x) for x in self.spans if x is not None]

    def system(self, process: MarkovProcess) -> Any:
        system = system_of(process)
        if self.name == "auto" or not is_rotatable(process) or 1 in self.shape[: system.size]:
            return system
        return system.rotated(equal_variances(system.cov[: system.size, : system.size]))

    def nodes(self, system: Any, moments: int) -> list[Nodes]:
        free, shape = free_axes(system), tuple(moments + 1 if n == 1 else n for n in self.shape)
        if self.name == "auto":
            nodes = with_spans(by_rule(shape, moments, system), self.spans).nodes(system, moments)
        else:
            nodes = [self._axis(system, k, shape[k], span) for k, span in zip(free, self.spans, strict=True)]
        return [x if self.shape[k] > 1 else _middle(system, k) for k, x in zip(free, nodes, strict=True)]

    def _axis(self, system: Any, k: int, n: int, span: Array | None) -> Nodes:
        name = "even" if system.axes[k].always_even else self.name
        if name in named.ON_INTERVAL:
            low, high = system.interval(k, n, span)
            return named.on_interval(name, low, high, n, system.dtype)
        scales = system.scales(k)
        if name == "quantile":
            return named.quantile(scales, n, system.dtype)
        return named.gauss_hermite(scales.center, scales.shock_std, n, system.dtype)


def _middle(system: Any, k: int) -> Nodes:
    return Nodes(xp.full(1, system.middle(k), system.dtype), xp.zeros(1, system.dtype))


class OwnAxes(GridSpec):
    """The user's points on each free axis."""

    data = ("points",)
    static = ("shape",)

    def __init__(self, shape: tuple[int, ...], points: tuple[Array, ...]) -> None:
        self.shape, self.points = shape, points

    def rules(self) -> Iterable[Rule]:
        remedy = "must rise strictly: sort the points and remove repeats"
        for x in self.points:
            yield from (finite("grid", x), Rule((x[1:] > x[:-1]).all(), "grid", x, remedy))

    def is_joint(self, process: MarkovProcess) -> bool:
        return super().is_joint(process) or not process.accepts_axis_points()

    def nodes(self, system: Any, moments: int) -> list[Nodes]:
        pairs = zip(free_axes(system), self.points, strict=True)
        return [quadrature.cells(system.from_points(k, x)) for k, x in pairs]

    def states(self, process: MarkovProcess, moments: int) -> Nodes:
        return quadrature.tensor([quadrature.cells(x) for x in self.points])


class OwnStates(GridSpec):
    """The user's states, one to a row."""

    data = ("points",)
    static = ("shape",)

    def __init__(self, points: Array) -> None:
        self.shape, self.points = (len(points),), points

    def rules(self) -> Iterable[Rule]:
        return [finite("grid", self.points)]

    def is_joint(self, process: MarkovProcess) -> bool:
        return True

    def states(self, process: MarkovProcess, moments: int) -> Nodes:
        return Nodes(self.points, xp.zeros(len(self.points), self.points.dtype))


def own_points(process: MarkovProcess, grid: Any) -> tuple[Array, ...] | Array:
    """A tuple with the points of each free axis, or a `(J, K)` array with one state per row."""
    free, size = sum(axis.free for axis in process.axes), len(process.axes)
    points: tuple[Array, ...] | Array
    if isinstance(grid, list | tuple) and len(grid) == free and all(hasattr(x, "__len__") for x in grid):
        points = tuple(as_array("grid", axis, process.dtype) for axis in grid)
    else:
        array = as_array("grid", grid, process.dtype)
        if array.ndim == 1 or array.shape[1:] == (1,):
            points = (array.reshape(-1),) * free
        elif array.shape[1:] == (size,):
            points = array
        else:
            points = tuple(array) if array.ndim else ()
    if isinstance(points, tuple) and (len(points) != free or any(axis.ndim != 1 for axis in points)):
        raise ValueError(
            f"grid does not fit a process with {size} state variables: pass a grid's name, a list with "
            f"{free} arrays of points, or an array of shape (J, {size}) with one state per row."
        )
    return points


# The branch cut of an angle is turned by this much, away from diagonal and from symmetric VARs.
_CUT = 1.0


def equal_variances(cov: Array) -> Array:
    """The papers' rotation, after which every axis has the same unconditional variance.

    Each axis in turn is rotated against the later one that errs most in the other direction. Where the
    variances are equal already and the rotation is undefined, there is none.
    """
    size = len(cov)
    index, target, noise = xp.arange(size), xp.trace(cov) / size, 64 * epsilon(cov) * xp.trace(cov)
    rotation = xp.eye(size, dtype=cov.dtype)
    for k in range(size - 1):
        turned = dot(rotation.T, cov, rotation)
        excess = diagonal(turned) - target
        opposite = -xp.sign(excess[k]) * excess - noise * index.astype(cov.dtype)
        partner = xp.argmax(xp.where(index > k, opposite, -xp.inf))
        half_gap, cross = (excess[k] - excess[partner]) / 2, turned[k, partner]
        defined = half_gap**2 + cross**2 > noise**2
        half_gap = xp.where(defined, half_gap, 1)
        cosine = -(excess[k] + excess[partner]) / 2 / xp.sqrt(half_gap**2 + cross**2)
        defined &= xp.abs(cosine) < 1 - 64 * epsilon(cov)
        x, y = dot(plane_rotation(2, 0, 1, xp.asarray(_CUT, cov.dtype)), xp.stack([half_gap, cross]))
        angle = (xp.arctan2(y, x) - _CUT + xp.arccos(xp.where(defined, cosine, 0))) / 2
        rotation = dot(rotation, plane_rotation(size, k, partner, xp.where(defined, angle, 0)))
    return rotation
