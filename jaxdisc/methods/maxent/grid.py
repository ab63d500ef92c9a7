"""Where the nodes go: one class for each kind of grid, and the rotations of a whitened VAR that they use.

A `GridSpec` holds a choice and not the nodes themselves. `build` asks it for the process on its axes (`system`), and
then for the nodes of each axis (`nodes`). Any rotation keeps a whitened VAR's shocks independent, so on rotated axes
its rows can still be solved axis by axis.

    TensorGrid  The automatic grid, as spans and a rotation. Searches return it, and so does `fit_grid`.
    Named       One rule on every axis, such as the papers' even grid.
    OwnAxes     The user's points on each axis.
    OwnStates   The user's states, which need not form a tensor grid.
    FixedGrid   A `TensorGrid` whose nodes stay still in the user's units.

`Grid` is the public type of whatever `fit_grid` returns. Its other kinds, which are not tensor grids, are in
`scattered.py`.

The last two sections are needed only when the parameters move after a grid was chosen. They say how its spans follow
the persistence, and how a large VAR's axes follow the roots. Nothing in them searches or chooses, so the chain stays a
smooth function of the parameters.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jaxdisc.base import loops, quadrature, thresholds
from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import Rule, as_array, finite, is_traced, positive, show
from jaxdisc.base.linalg import (
    by_precision,
    diagonal,
    dot,
    epsilon,
    negligible,
    plane_rotation,
    small_products,
    solve,
)
from jaxdisc.base.programs import always, program
from jaxdisc.base.quadrature import Nodes
from jaxdisc.base.tree import Tree
from jaxdisc.processes.by_variable import ByVariable, in_turn
from jaxdisc.processes.linear import LinearSystem, is_rotatable, prepared, variable_pulls
from jaxdisc.processes.markov import JointProcess, MarkovProcess, system_of
from jaxdisc.processes.nodes import (
    MANY_POINTS,
    ON_INTERVAL,
    crowded_axis,
    gauss_hermite,
    on_interval,
    quantile,
)
from jaxdisc.processes.shocks import Normal
from jaxdisc.processes.var import VAR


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

    def nodes(self, system: MarkovProcess, moments: int) -> list[Nodes]:
        """The nodes of each free axis of that system."""
        raise NotImplementedError

    def states(self, process: MarkovProcess, moments: int) -> Nodes:
        """For joint rows, every state in the user's units."""
        return quadrature.tensor(self.nodes(process, moments))


def free_axes(process: MarkovProcess) -> list[int]:
    """The axes that have to be discretized."""
    return [k for k, axis in enumerate(process.axes) if axis.free]


def is_normal(system: MarkovProcess) -> bool:
    """Whether a system is linear, with normal shocks of a fixed size."""
    return isinstance(system, LinearSystem) and isinstance(system.shock, Normal) and system._is_homoskedastic


def _middle(system: MarkovProcess, k: int) -> Nodes:
    """The single node of an axis that has one point."""
    return Nodes(xp.full(1, system.middle(k), system.dtype), xp.zeros(1, system.dtype))


# --- The automatic grid ---


class Grid(Tree):
    """A choice of grid, to pass back to `jd.maxent` as `grid=`. `jd.fit_grid` makes it.

    It is stated relative to the process, so when the parameters change the nodes move with them, and the chain is a
    smooth function of the parameters. It is a tensor grid, a point cloud or a fitted chain. The last two have a
    `shape` of one axis, and no spans, rotation or bends. Called with the arguments below, it makes a tensor grid.

    Args:
        shape: The number of points on each axis.
        spans: The standard deviations below and above the mean that each free axis reaches.
        rotation: A VAR's axes as columns, or `None` for no rotation.

    Attributes:
        shape: The number of points on each axis.
        spans: `(axes, 2)`, how far each axis reaches below and above its mean, in its unconditional standard
            deviations, where the grid was pinned. From there they follow the process's persistence. Lags and given
            chains have no row.
        rotation: For a VAR, the axes as columns, in the space where its shocks are independent.
        bends: `None`, or for each axis the `c` of nodes that are a multiple of `sinh(c u)`, with `u` even.
        oblique: Always false, since the axes are at right angles.
    """

    shape: tuple[int, ...]
    spans: Any = None
    rotation: Array | None = None
    bends: Array | None = None
    oblique = False
    # The process's `_structure` where the grid was pinned, which a traced process could not work out.
    _structure: Any = None

    def __new__(cls, *_: object, **__: object) -> Any:
        return object.__new__(TensorGrid if cls is Grid else cls)

    def __init__(self, shape: tuple[int, ...], spans: Array, rotation: Array | None = None) -> None:
        self.shape = shape
        self.spans = spans
        self.rotation = rotation


class TensorGrid(Grid, GridSpec):
    """The automatic tensor grid."""

    data = ("spans", "rotation", "bends", "_zeros", "_anchor")
    static = ("shape", "reach", "_structure", "_geometric_ends", "_given", "_reached")

    def __init__(self, shape: tuple[int, ...], spans: Array, rotation: Array | None = None) -> None:
        super().__init__(shape, spans, rotation)
        self.bends = None
        self._structure = None
        # Where the rotation makes a VAR's coefficients zero. With a `reach`, the axes turn to keep them zero.
        self._zeros: Any = None
        self.reach = None
        # As in `Nodes.geometric_ends`. A grid that is chosen for the distribution gives up exact rows there.
        self._geometric_ends = False
        # On a product grid, the axes whose next value each variable's is drawn after.
        self._given: Any = None
        # The `Anchor` of the process that the spans were chosen for, if they are to follow other parameters.
        self._anchor: Anchor | None = None
        # The distribution error where the grid was pinned, if it was chosen for one.
        self._reached: float | None = None

    @property
    def symmetric(self) -> bool:
        """Whether each axis is known to reach as far below its mean as above, as those of a rotated grid do."""
        return self.rotation is not None

    def __repr__(self) -> str:
        return f"Grid(shape={self.shape}, spans={show(self.spans)})"

    def rules(self) -> Iterable[Rule]:
        return [Rule((self.spans > 0).all(), "span", self.spans, "must be positive")]

    def system(self, process: MarkovProcess) -> Any:
        system = system_of(process)
        return system if self.rotation is None else system.rotated(self._basis(system))

    def _basis(self, system: Any) -> Array:
        """The rotation for this system. With a `reach`, it is turned so that the zero coefficients stay zero."""
        rotation = self.rotation.astype(system.dtype)  # type: ignore[union-attr]
        # `follow` needs JAX's derivatives, so the host calls it only if the parameters have moved.
        if not self.reach or (xp.on_host and is_triangular(rotation, system.coefs, self._zeros)):
            return rotation
        return follow(rotation, system.coefs, self._zeros)

    def nodes(self, system: MarkovProcess, moments: int) -> list[Nodes]:
        spans = self.spans.astype(system.dtype)
        bends = None if self.bends is None else self.bends.astype(system.dtype)

        if self._anchor is not None:
            factors = span_factors(system, self.shape, moments, spans[:, 0], self._anchor)
            # Crowded nodes suit any persistence as they are.
            if bends is not None and max(self.shape) >= MANY_POINTS and is_normal(system):
                factors = xp.where(bends > 0, 1, factors)
            spans = spans * factors[:, None]

        def axis_nodes(row: int, k: int) -> Nodes:
            """The nodes of axis `k`, which has this row of the spans."""
            n = self.shape[k]
            if n == 1:
                return _middle(system, k)
            below = spans[row, 0]
            above = spans[row, 0 if self.symmetric else 1]
            if bends is None:
                return system.auto_nodes(k, n, below, above)
            return system.bent_nodes(k, n, below, above, bends[row])

        ends = () if self._geometric_ends else None
        return [axis_nodes(row, k)._replace(geometric_ends=ends) for row, k in enumerate(free_axes(system))]


@program(static=2, host=lambda _, __, system: system._is_own)
def by_rule(shape: tuple[int, ...], moments: int, system: MarkovProcess) -> TensorGrid:
    """The grid that a process gives itself in closed form. It has no derivative in the parameters."""
    fixed = xp.stop_gradient(system)
    axes = free_axes(system)
    spans = [fixed.auto_spans(k, shape, moments) for k in axes]
    bends = [fixed.auto_bend(k, below, above) for k, (below, above) in zip(axes, spans, strict=True)]
    grid = TensorGrid(shape, xp.asarray(spans, system.dtype))
    if bends[0] is None:
        return crowded(moments, fixed, grid)
    return grid._replace(bends=xp.asarray(bends, system.dtype))


def crowded(moments: int, system: Any, grid: TensorGrid) -> TensorGrid:
    """The grid with uneven nodes on each axis of a Gaussian system that has many points, if its rows are then exact.

    No span grows, so the other axes keep the room that they had.
    """
    long_axes = [k for k in free_axes(system) if grid.shape[k] >= MANY_POINTS]
    if not long_axes or moments > 2 or not (is_normal(system) and system.shifts):
        return grid
    if grid.rotation is not None:
        system = system.rotated(grid.rotation)
    size = system.size
    std = system.std
    index = xp.arange(size)
    own = xp.abs(diagonal(system.coefs)[:size])
    others = variable_pulls(system.coefs[:size], system.axes) - xp.diag(own)

    spans = grid.spans[:, 0]
    bends = xp.zeros_like(std)
    # The second pass sees the narrower spans that the first gave to later axes.
    passes = 2 if len(long_axes) > 1 else 1
    for _ in range(passes):
        for k in long_axes:
            pull = dot(others[k], spans * std)
            span, bend, exact = crowded_axis(grid.shape[k], std[k], own[k], pull)
            taken = (index == k) & exact & (span <= spans[k])
            spans = xp.where(taken, span, spans)
            bends = xp.where(taken, bend, bends)
    # The end rows do not jump here, but they could once the grid is pinned and the process moves.
    geometric_ends = len(system.axes) == 1 or grid._geometric_ends
    return grid._replace(spans=xp.stack([spans, spans], 1), bends=bends, _geometric_ends=geometric_ends)


@program(host=always)
def with_spans(grid: TensorGrid, spans: tuple[Array | None, ...]) -> TensorGrid:
    """The grid with the user's span on each axis that has one, which is then even."""
    keeps_own = [span is None for span in spans]
    if all(keeps_own):
        return grid
    rows = [
        own if span is None else xp.full_like(own, span) for own, span in zip(grid.spans, spans, strict=True)
    ]
    # Crowded nodes bring geometric ends with them, which an even grid does not keep.
    geometric_ends = grid._geometric_ends and grid.bends is None
    is_even = grid.bends is None or not any(keeps_own)
    bends = None if is_even else xp.where(xp.asarray(keeps_own), grid.bends, 0)
    return grid._replace(spans=xp.stack(rows), bends=bends, _geometric_ends=geometric_ends)


def kept_triangular(system: Any, grid: TensorGrid) -> TensorGrid:
    """A grid as a search returns it. If it is large and in a Schur basis, it gets the `reach` that keeps it in one."""
    size = len(grid.shape)
    zeros = grid._zeros
    is_large = math.prod(grid.shape) > thresholds.ANY_ROTATION
    # With lags, a grid has more axes than the system has shocks.
    if zeros is not None and is_large and size == system.size:
        if is_traced(zeros):
            # Which axes form complex pairs is not known yet, so every axis may depend on the next.
            return grid._replace(reach=tuple(min(k + 2, size) for k in range(size)))
        if can_follow(grid.rotation, system.coefs, zeros):
            return grid._replace(reach=tuple(row.count(False) for row in zeros.tolist()))
    return grid._replace(_zeros=None)


# --- Named grids ---

# The branch cut of an angle is turned by this much, away from diagonal and from symmetric VARs.
_CUT = 1.0


class Named(GridSpec):
    """One rule on every axis: "auto" or one of `nodes.NAMES`. `spans` has the user's span or `None` for each free axis.

    For the papers' grids a VAR is rotated so that its axes have equal variances. If an axis has one point, it is not,
    so that the shock which is switched off is that variable's own.
    """

    data = ("spans",)
    static = ("shape", "name")

    def __init__(self, shape: tuple[int, ...], spans: tuple[Array | None, ...], name: str = "auto") -> None:
        self.shape = shape
        self.spans = spans
        self.name = name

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

    def nodes(self, system: MarkovProcess, moments: int) -> list[Nodes]:
        free = free_axes(system)
        # An axis with one point is first given enough for the rule to apply, and then gets its middle alone.
        shape = tuple(moments + 1 if n == 1 else n for n in self.shape)
        if self.name == "auto":
            automatic = with_spans(by_rule(shape, moments, system), self.spans)
            nodes = automatic.nodes(system, moments)
        else:
            nodes = [self._axis(system, k, shape[k], span) for k, span in zip(free, self.spans, strict=True)]
        return [x if self.shape[k] > 1 else _middle(system, k) for k, x in zip(free, nodes, strict=True)]

    def _axis(self, system: MarkovProcess, k: int, n: int, span: Array | None) -> Nodes:
        """The `n` nodes that the rule gives axis `k`."""
        name = "even" if system.axes[k].always_even else self.name
        if name in ON_INTERVAL:
            low, high = system.interval(k, n, span)
            return on_interval(name, low, high, n, system.dtype)
        scales = system.scales(k)
        if name == "quantile":
            return quantile(scales, n, system.dtype)
        return gauss_hermite(scales.center, scales.shock_std, n, system.dtype)


def equal_variances(cov: Array) -> Array:
    """The papers' rotation, after which every axis has the same unconditional variance.

    Each axis in turn is rotated against the later one that errs most in the other direction. Where the
    variances are equal already and the rotation is undefined, there is none.
    """
    size = len(cov)
    index = xp.arange(size)
    target = xp.trace(cov) / size
    noise = 64 * epsilon(cov) * xp.trace(cov)
    rotation = xp.eye(size, dtype=cov.dtype)
    for k in range(size - 1):
        turned = dot(rotation.T, cov, rotation)
        excess = diagonal(turned) - target
        # The noise breaks ties in favor of the earlier axis.
        opposite = -xp.sign(excess[k]) * excess - noise * index.astype(cov.dtype)
        partner = xp.argmax(xp.where(index > k, opposite, -xp.inf))

        # After a turn by `t`, axis `k` has the pair's mean excess plus `half_gap cos(2 t) + cross sin(2 t)`.
        # We solve for the `t` that makes this zero.
        half_gap = (excess[k] - excess[partner]) / 2
        cross = turned[k, partner]
        defined = half_gap**2 + cross**2 > noise**2
        half_gap = xp.where(defined, half_gap, 1)
        cosine = -(excess[k] + excess[partner]) / 2 / xp.sqrt(half_gap**2 + cross**2)
        defined &= xp.abs(cosine) < 1 - 64 * epsilon(cov)
        x, y = dot(plane_rotation(2, 0, 1, xp.asarray(_CUT, cov.dtype)), xp.stack([half_gap, cross]))
        phase = xp.arctan2(y, x) - _CUT
        angle = (phase + xp.arccos(xp.where(defined, cosine, 0))) / 2
        rotation = dot(rotation, plane_rotation(size, k, partner, xp.where(defined, angle, 0)))
    return rotation


# --- The user's own points ---


class OwnAxes(GridSpec):
    """The user's points on each free axis."""

    data = ("points",)
    static = ("shape",)

    def __init__(self, shape: tuple[int, ...], points: tuple[Array, ...]) -> None:
        self.shape = shape
        self.points = points

    def rules(self) -> Iterable[Rule]:
        remedy = "must rise strictly: sort the points and remove repeats"
        for x in self.points:
            yield finite("grid", x)
            yield Rule((x[1:] > x[:-1]).all(), "grid", x, remedy)

    def is_joint(self, process: MarkovProcess) -> bool:
        return super().is_joint(process) or not process.accepts_axis_points()

    def nodes(self, system: MarkovProcess, moments: int) -> list[Nodes]:
        pairs = zip(free_axes(system), self.points, strict=True)
        return [quadrature.cells(system.from_points(k, x)) for k, x in pairs]

    def states(self, process: MarkovProcess, moments: int) -> Nodes:
        return quadrature.tensor([quadrature.cells(x) for x in self.points])


class OwnStates(GridSpec):
    """The user's states, one to a row."""

    data = ("points",)
    static = ("shape",)

    def __init__(self, points: Array) -> None:
        self.shape = (len(points),)
        self.points = points

    def rules(self) -> Iterable[Rule]:
        return [finite("grid", self.points)]

    def is_joint(self, process: MarkovProcess) -> bool:
        return True

    def states(self, process: MarkovProcess, moments: int) -> Nodes:
        return Nodes(self.points, xp.zeros(len(self.points), self.points.dtype))


def own_points(process: MarkovProcess, grid: Any) -> tuple[Array, ...] | Array:
    """A tuple with the points of each free axis, or a `(J, K)` array with one state per row."""
    n_free = len(free_axes(process))
    n_variables = len(process.axes)
    has_entry_per_axis = isinstance(grid, list | tuple) and len(grid) == n_free
    if has_entry_per_axis and all(hasattr(x, "__len__") for x in grid):
        points = tuple(as_array("grid", axis, process.dtype) for axis in grid)
    else:
        array = as_array("grid", grid, process.dtype)
        if array.ndim == 1 or array.shape[1:] == (1,):
            # A single vector or column serves every axis.
            points = (array.reshape(-1),) * n_free
        elif array.shape[1:] == (n_variables,):
            return array
        else:
            # Any other array is read as a row of points for each axis.
            points = tuple(array) if array.ndim else ()
    if len(points) != n_free or any(axis.ndim != 1 for axis in points):
        raise ValueError(
            f"grid does not fit a process with {n_variables} state variables: pass a grid's name, a list with "
            f"{n_free} arrays of points, or an array of shape (J, {n_variables}) with one state per row."
        )
    return points


# --- A grid whose nodes stay still ---
# A likelihood needs nodes that stay where they are, in the user's units, when the parameters move. On nodes that slide
# past the data, the filter's small errors rise and fall with the parameters, and those ripples can double the
# curvature from which standard errors come.


class FixedGrid(TensorGrid):
    """The result of `jd.fit_grid(..., fixed=True)`. Its `spans` and `rotation` describe it where it was pinned.

    A VAR keeps its rotated axes. Its shocks are independent along them only at that point, so the axes are drawn in
    turn, as on a product grid.
    """

    data = (*TensorGrid.data, "_nodes", "_frame")  # type: ignore[assignment]
    symmetric = False
    # Each free axis's nodes in the user's units, or in those of a VAR's axes, which are the columns of `_frame`.
    _nodes: list[Nodes]
    _frame: Array | None

    def __repr__(self) -> str:
        return f"Grid(shape={self.shape}, fixed=True)"

    def system(self, process: MarkovProcess) -> Any:
        return system_of(process)

    def nodes(self, system: MarkovProcess, moments: int) -> list[Nodes]:
        def on_axis(k: int, held: Nodes) -> Nodes:
            points = held.points.astype(system.dtype)
            log_weights = held.log_weights.astype(system.dtype)
            return held._replace(points=system.from_points(k, points), log_weights=log_weights)

        return list(map(on_axis, free_axes(system), self._nodes))


def require_fixable(process: MarkovProcess) -> None:
    """Refuse a process whose grid cannot be held still."""
    is_full_rank = isinstance(process, VAR) and process.gaussian
    if not is_full_rank and (is_rotatable(process) or not process.accepts_axis_points()):
        raise ValueError(
            f"fixed=True cannot hold the nodes of this {type(process).__name__} still, since its axes turn with its "
            "parameters: leave it out. It takes an AR, a VAR whose cov has full rank, and stochastic volatility."
        )


def held_still(process: MarkovProcess, grid: TensorGrid, moments: int) -> FixedGrid:
    """The grid that was chosen for this process, with its nodes fixed."""
    nodes, frame = _held_nodes(moments, prepared(process), grid)
    if not all(bool((abs(x.points) < float("inf")).all()) for x in nodes):
        raise ValueError(
            "fixed=True needs every shock to be on where the grid is pinned: pass a positive variance."
        )
    # The fixed grid copies the chosen one's fields. Its axes never turn, so it has no zeros to keep.
    fixed = FixedGrid.__new__(FixedGrid)
    vars(fixed).update(vars(grid), _nodes=nodes, _frame=frame, reach=None, _zeros=None)
    if isinstance(process, ByVariable):
        fixed._given = tuple(axis.given for axis in process.axes)
    elif frame is not None:
        fixed._given = in_turn(process)
    return fixed


@program(static=1, host=lambda _, process, __: process._is_own)
def _held_nodes(moments: int, process: MarkovProcess, grid: TensorGrid) -> tuple[list[Nodes], Array | None]:
    """The `_nodes` and the `_frame` of a `FixedGrid`."""
    system = grid.system(process)
    nodes = grid.nodes(system, moments)
    if not is_rotatable(process):
        return [_in_own_units(system, k, x) for k, x in zip(free_axes(system), nodes, strict=True)], None
    origin = solve(system.transform, system.mean)
    return [x._replace(points=x.points + origin[k]) for k, x in enumerate(nodes)], system.transform


def _in_own_units(system: MarkovProcess, k: int, nodes: Nodes) -> Nodes:
    """The nodes that `from_points` takes to these. That map is affine, and a second pass removes its rounding."""
    points = 0 * nodes.points
    for _ in range(2):
        found = system.from_points(k, points)
        step = xp.maximum(xp.abs(points).max(), 1)
        points = points + (nodes.points - found) * step / (system.from_points(k, points + step) - found)
    return nodes._replace(points=points)


# --- How the spans of a pinned grid follow the process ---

# The changes in a coefficient, in standard deviations, and in a log deviation, over which a grid forgets its pin.
_FAR_COEFFICIENT = 0.25
_FAR_DEVIATION = 0.5
# A change in the rule's log span that is below this is mostly left out.
_SLIGHT = 0.02
# Where the other axes move an axis's mean by this many shock deviations, that mean no longer stays near a node.
_COUPLED = 0.3


class Anchor(NamedTuple):
    """A process as its grid sees it.

    Attributes:
        spans: The span that a smooth rule gives each free axis.
        place: Numbers whose squared changes add up to how far the process has moved, or `None` if the rule is too rough
            to take over from the pinned spans.
    """

    spans: Array
    place: Array | None


def anchored(process: MarkovProcess, grid: TensorGrid, moments: int) -> TensorGrid:
    """The grid with spans that follow a prepared process from where it is now."""
    return grid._replace(_anchor=_anchor(moments, process, grid))


@program(static=1, host=lambda _, process, __: process._is_own)
def _anchor(moments: int, process: MarkovProcess, grid: TensorGrid) -> Anchor | None:
    """The anchor of a process on this grid's axes. It has no derivative in the parameters."""
    system = system_of(xp.stop_gradient(process))
    if grid.rotation is not None:
        system = system.rotated(grid.rotation)
    return anchor_of(system, grid.shape, moments)


def anchor_of(system: Any, shape: tuple[int, ...], moments: int) -> Anchor | None:
    """Where a system on its grid's axes is now, or `None` if the spans of its family do not follow it.

    An axis that moves by itself gets a smooth form of `balanced_span`. One whose mean the others move needs its nodes
    about two shock deviations apart at most.
    """
    if not system._spans_follow:
        return None
    free = free_axes(system)
    # Each axis's standard deviation in units of its shock's, and the number of gaps between its nodes.
    ratios = xp.stack([std / shock_std for _, std, shock_std in map(system.scales, free)])
    gaps = xp.asarray([max(shape[k] - 1, 1) for k in free], ratios.dtype)
    balanced = xp.sqrt(2.5 * gaps / ratios)
    least = xp.sqrt(gaps) if moments < 3 else xp.minimum(gaps, 9) ** 0.5
    alone = _soft_extreme(16, balanced, least)
    if moments > 2 or not is_normal(system):
        return Anchor(alone, None)

    size = system.size
    stds = xp.sqrt(diagonal(system.cov))
    slopes = system.coefs[:size]
    cov_of_means = dot(slopes, system.cov, slopes.T)
    autocov = dot(slopes, system.cov)[:, :size]
    # The variance of an axis's conditional mean that its own value does not explain.
    unexplained = diagonal(cov_of_means) - (diagonal(autocov) / ratios) ** 2
    coupled = _soft_extreme(-4, xp.sqrt(4 * gaps / ratios), 1.15 * gaps / ratios)
    # However coarse that makes the grid, it keeps some tails.
    coupled = _soft_extreme(8, coupled, xp.minimum(xp.sqrt(gaps), 2.2))
    is_drawn_in_turn = any(axis.given for axis in system.axes)
    share_alone = 0 if is_drawn_in_turn else xp.exp(-unexplained / _COUPLED**2)

    standardized = (slopes * stds[None] / ratios[:, None]).ravel()
    place = xp.concatenate([standardized / _FAR_COEFFICIENT, xp.log(ratios) / _FAR_DEVIATION])
    return Anchor(alone**share_alone * coupled ** (1 - share_alone), place)


def _soft_extreme(power: int, first: Array, second: Array) -> Array:
    """Nearly the larger of two positive numbers, or with a negative power the smaller, but smooth.

    It is `(first**power + second**power) ** (1 / power)`, computed in logs.
    """
    return first * xp.exp(xp.logaddexp(0 * first, power * xp.log(second / first)) / power)


def span_factors(
    system: MarkovProcess, shape: tuple[int, ...], moments: int, spans: Array, pinned: Anchor
) -> Array:
    """What each axis's pinned span is multiplied by, which is one, with no slope, where it was pinned.

    So the chain has the automatic grid's derivative there. Nearby, the spans change in proportion to the rule's.
    Further off they become the rule's own, since whatever the search had found for the old process no longer holds.
    """
    now = anchor_of(system, shape, moments)
    pinned = jax.tree.map(lambda x: x.astype(spans.dtype), pinned)
    if now is None:
        return xp.ones_like(spans)
    change = xp.log(now.spans / pinned.spans)
    # The factor `1 - exp(-(change / _SLIGHT)²)` removes the slope at the pin.
    change = -change * xp.expm1(-((change / _SLIGHT) ** 2))
    if now.place is None or pinned.place is None or now.place.shape != pinned.place.shape:
        return xp.exp(change)
    squared_distance = ((now.place - pinned.place) ** 2).sum()
    forgotten = -xp.expm1(-squared_distance)
    return xp.exp(change) * (pinned.spans / spans) ** forgotten


# --- How the axes of a large VAR's grid follow its roots ---
# A large chain is fast because its coefficients are triangular on its axes. When they move, the axes have to turn.


def turn(rotation: Array, angles: Array) -> Array:
    """Turn a basis, or each of a stack, by a small angle in each plane. The angles are those above a diagonal."""
    upper = xp.triu(angles, 1)
    half = (upper - upper.mT) / 2
    # This is Cayley's transform, which is a rotation near the exponential.
    identity = xp.broadcast_to(xp.eye(half.shape[-1], dtype=half.dtype), half.shape)
    return small_products(rotation, solve(identity - half, identity + half))


def is_triangular(rotation: Array, coefs: Array, zeros: Array) -> Array:
    """Whether a rotation, or each of a stack, makes the coefficients zero wherever `zeros` is true."""
    form = dot(rotation.mT, coefs, rotation)
    return xp.abs(xp.where(zeros, form, 0)).max((-2, -1)) <= negligible(coefs)


@program(host=always)
def can_follow(rotation: Array, coefs: Array, zeros: Array) -> Array:
    """Whether the zeros can be kept for all nearby `coefs`, which needs distinct roots across the Schur blocks."""
    form = dot(rotation.T, coefs, rotation)
    identity = xp.eye(len(form), dtype=form.dtype)
    mask = zeros.reshape(-1)
    # A small turn `X` changes the form by `form X - X form`. That map must be safely invertible on the zeros.
    sylvester = xp.kron(form, identity) - xp.kron(identity, form.T)
    restricted = xp.where(mask[:, None] & mask[None], sylvester, xp.diag(~mask).astype(form.dtype))
    inverse = solve(restricted, xp.eye(len(mask), dtype=form.dtype))
    return xp.abs(inverse).max() < by_precision(form, 1e6, 1e3)


@program()
def follow(rotation: Array, coefs: Array, zeros: Array) -> Array:
    """The rotation near a pinned one in which `coefs` is zero wherever `zeros` is true, differentiated implicitly.

    Once two roots have collided or turned complex there is none. Then each axis may depend on the next, which is
    Hessenberg's form, and is all that the shapes of a chain's factors rely on.
    """
    # With no derivative, we look for the angles that give the pinned zeros, and for those that give Hessenberg's.
    fixed = xp.stop_gradient(coefs)
    index = xp.arange(len(coefs))
    hessenberg_zeros = index[None] > index[:, None] + 1
    masks = xp.stack([zeros, hessenberg_zeros])
    angles = loops.each(partial(_newton, rotation, fixed), masks)
    triangular, nearly_hessenberg = turn(rotation[None], xp.where(masks, angles.reshape(masks.shape), 0))
    base, root, mask = loops.either(
        is_triangular(triangular, fixed, zeros),
        (rotation, angles[0], masks[0]),
        (_hessenberg(nearly_hessenberg, fixed), 0 * angles[0], masks[1]),
    )
    # The root is known by now, so `custom_root` only gives it its derivative in `coefs`.
    found = lax.custom_root(
        partial(_residual, base, coefs, mask),
        root,
        solve=lambda _, guess: guess,
        tangent_solve=lambda linear, rhs: _solved(linear, 0 * root, rhs),
    )
    return turn(base, xp.where(mask, found.reshape(mask.shape), 0))


def _residual(rotation: Array, coefs: Array, zeros: Array, angles: Array) -> Array:
    """The coefficients that should be zero after a turn by these angles, and the angles that should not be used."""
    angles = angles.reshape(zeros.shape)
    basis = turn(rotation, xp.where(zeros, angles, 0))
    return xp.where(zeros, dot(basis.T, coefs, basis), angles).reshape(-1)


def _solved(function: Callable[[Array], Array], at: Array, rhs: Array) -> Array:
    """The change that moves a function by `rhs`, regularized so that it stays finite at repeated roots."""
    jacobian = jax.jacfwd(function)(at)
    identity = xp.eye(len(at), dtype=at.dtype)
    damping = epsilon(at) ** 0.75
    # This is damped least squares, in a form that does not square the Jacobian.
    augmented = xp.block([[damping * identity, jacobian], [jacobian.T, -damping * identity]])
    inverse = solve(augmented, xp.concatenate([identity, 0 * identity]))[len(at) :]
    return dot(inverse, rhs)


def _newton(rotation: Array, coefs: Array, zeros: Array) -> Array:
    """The angles at which `_residual` vanishes, if Newton's method finds them."""
    residual = partial(_residual, rotation, coefs, zeros)

    def step(_: Array, angles: Array) -> Array:
        error = residual(angles)
        move = _solved(residual, angles, error)
        is_done = xp.abs(error).max() <= 16 * epsilon(coefs) * xp.abs(coefs).max()
        # No angle moves by more than a half in one step.
        shortened = move / xp.maximum(1, 2 * xp.abs(move).max())
        return xp.where(is_done, angles, angles - shortened)

    return loops.fori_loop(0, 16, step, xp.zeros(zeros.size, coefs.dtype))


def _hessenberg(rotation: Array, coefs: Array) -> Array:
    """The basis after Givens' rotations that leave each axis depending on none past the next. It always exists."""
    size = len(coefs)

    def eliminate(basis: Array, entry: Array) -> tuple[Array, None]:
        row, column = entry
        row_coefs = dot(basis.T, coefs, basis)[row]
        sign = xp.where(row_coefs[row + 1] < 0, -1, 1).astype(row_coefs.dtype)
        angle = xp.arctan2(sign * row_coefs[column], sign * row_coefs[row + 1])
        angle = xp.where(xp.abs(row_coefs[column]) > negligible(coefs) / (4 * size), angle, 0)
        return dot(basis, plane_rotation(size, row + 1, column, angle)), None

    entries = [(row, column) for row in range(size) for column in range(row + 2, size)]
    if not entries:
        return rotation
    basis, _ = loops.scan(eliminate, rotation, xp.asarray(entries, xp.int32))
    return basis
