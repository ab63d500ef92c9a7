"""Where the nodes go: one class for each kind of grid, and the rotations of a whitened VAR that they use.

Any rotation keeps a whitened VAR's shocks independent, so its rows can still be solved axis by axis.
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
    cayley,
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

# --- How a pinned grid follows its process: its spans with the persistence, and a large VAR's axes with the roots.
#
# Nothing here searches or chooses, so the chain stays a smooth function of the parameters.


# The changes in a coefficient, in standard deviations, and in a log deviation, over which a grid forgets its pin.
_FAR_COEFFICIENT, _FAR_DEVIATION = 0.25, 0.5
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


def is_normal(system: Any) -> bool:
    """Whether a system is linear, with normal shocks of a fixed size."""
    return isinstance(system, LinearSystem) and isinstance(system.shock, Normal) and system._is_homoskedastic


def _soft(power: int, first: Array, second: Any) -> Array:
    """Nearly the larger of two positive numbers, or with a negative power the smaller, but smooth."""
    return first * xp.exp(xp.logaddexp(0 * first, power * xp.log(second / first)) / power)


def anchor_of(system: Any, shape: tuple[int, ...], moments: int) -> Anchor | None:
    """Where a system on its grid's axes is now, or `None` if the spans of its family do not follow it.

    An axis that moves by itself gets a smooth form of `balanced_span`. One whose mean the others move needs its nodes
    about two shock deviations apart at most.
    """
    if not system._spans_follow:
        return None
    free = [k for k, axis in enumerate(system.axes) if axis.free]
    ratios = xp.stack([std / shock for _, std, shock in map(system.scales, free)])
    gaps = xp.asarray([max(shape[k] - 1, 1) for k in free], ratios.dtype)
    alone = _soft(
        16, xp.sqrt(2.5 * gaps / ratios), xp.sqrt(gaps) if moments < 3 else xp.minimum(gaps, 9) ** 0.5
    )
    if moments > 2 or not is_normal(system):
        return Anchor(alone, None)

    size, stds = system.size, xp.sqrt(diagonal(system.cov))
    slopes = system.coefs[:size]
    means, across = dot(slopes, system.cov, slopes.T), dot(slopes, system.cov)[:, :size]
    # The variance of an axis's conditional mean that its own value does not explain.
    rest = diagonal(means) - (diagonal(across) / ratios) ** 2
    coupled = _soft(-4, xp.sqrt(4 * gaps / ratios), 1.15 * gaps / ratios)
    # However coarse that makes the grid, it keeps some tails.
    coupled = _soft(8, coupled, xp.minimum(xp.sqrt(gaps), 2.2))
    share = 0 if any(axis.given for axis in system.axes) else xp.exp(-rest / _COUPLED**2)
    standardized = (slopes * stds[None] / ratios[:, None]).ravel()
    place = xp.concatenate([standardized / _FAR_COEFFICIENT, xp.log(ratios) / _FAR_DEVIATION])
    return Anchor(alone**share * coupled ** (1 - share), place)


def span_factors(system: Any, shape: tuple[int, ...], moments: int, spans: Array, pinned: Anchor) -> Array:
    """What each axis's pinned span is multiplied by, which is one, with no slope, where it was pinned.

    So the chain has the automatic grid's derivative there. Nearby, the spans change in proportion to the rule's.
    Further off they become the rule's own, since whatever the search had found for the old process no longer holds.
    """
    now, pinned = anchor_of(system, shape, moments), jax.tree.map(lambda x: x.astype(spans.dtype), pinned)
    if now is None:
        return xp.ones_like(spans)
    change = xp.log(now.spans / pinned.spans)
    change = -change * xp.expm1(-((change / _SLIGHT) ** 2))
    if now.place is None or pinned.place is None or now.place.shape != pinned.place.shape:
        return xp.exp(change)
    forgotten = -xp.expm1(-((now.place - pinned.place) ** 2).sum())
    return xp.exp(change) * (pinned.spans / spans) ** forgotten


def turn(rotation: Array, angles: Array) -> Array:
    """Turn a basis, or each of a stack, by a small angle in each plane. The angles are those above a diagonal."""
    upper = xp.triu(angles, 1)
    return small_products(rotation, cayley(upper - upper.mT))


def is_triangular(rotation: Array, coefs: Array, zeros: Array) -> Array:
    """Whether a rotation, or each of a stack, makes the coefficients zero wherever `zeros` is true."""
    form = dot(rotation.mT, coefs, rotation)
    return xp.abs(xp.where(zeros, form, 0)).max((-2, -1)) <= negligible(coefs)


@program("choosing the grid", host=always)
def can_follow(rotation: Array, coefs: Array, zeros: Array) -> Array:
    """Whether the zeros can be kept for all nearby `coefs`, which needs distinct roots across the Schur blocks."""
    form = dot(rotation.T, coefs, rotation)
    identity, mask = xp.eye(len(form), dtype=form.dtype), zeros.reshape(-1)
    sylvester = xp.kron(form, identity) - xp.kron(identity, form.T)
    restricted = xp.where(mask[:, None] & mask[None], sylvester, xp.diag(~mask).astype(form.dtype))
    return xp.abs(solve(restricted, xp.eye(len(mask), dtype=form.dtype))).max() < by_precision(form, 1e6, 1e3)


def _residual(rotation: Array, coefs: Array, zeros: Array, angles: Array) -> Array:
    """The coefficients that should be zero after a turn by these angles, and the angles that should not be used."""
    angles = angles.reshape(zeros.shape)
    basis = turn(rotation, xp.where(zeros, angles, 0))
    return xp.where(zeros, dot(basis.T, coefs, basis), angles).reshape(-1)


def _solved(function: Callable[[Array], Array], at: Array, rhs: Array) -> Array:
    """The change that moves a function by `rhs`, regularized so that it stays finite at repeated roots."""
    jacobian = jax.jacfwd(function)(at)
    identity, damping = xp.eye(len(at), dtype=at.dtype), epsilon(at) ** 0.75
    system = xp.block([[damping * identity, jacobian], [jacobian.T, -damping * identity]])
    return dot(solve(system, xp.concatenate([identity, 0 * identity]))[len(at) :], rhs)


def _newton(rotation: Array, coefs: Array, zeros: Array) -> Array:
    """The angles at which `_residual` vanishes, if Newton's method finds them."""
    function = partial(_residual, rotation, coefs, zeros)

    def step(_: Array, angles: Array) -> Array:
        error = function(angles)
        move = _solved(function, angles, error)
        is_done = xp.abs(error).max() <= 16 * epsilon(coefs) * xp.abs(coefs).max()
        return xp.where(is_done, angles, angles - move / xp.maximum(1, 2 * xp.abs(move).max()))

    return loops.fori_loop(0, 16, step, xp.zeros(zeros.size, coefs.dtype))


def _hessenberg(rotation: Array, coefs: Array) -> Array:
    """The basis after Givens' rotations that leave each axis depending on none past the next. It always exists."""
    size = len(coefs)

    def eliminate(basis: Array, entry: Array) -> tuple[Array, None]:
        row, column = entry
        form = dot(basis.T, coefs, basis)[row]
        sign = xp.where(form[row + 1] < 0, -1, 1).astype(form.dtype)
        angle = xp.arctan2(sign * form[column], sign * form[row + 1])
        angle = xp.where(xp.abs(form[column]) > negligible(coefs) / (4 * size), angle, 0)
        return dot(basis, plane_rotation(size, row + 1, column, angle)), None

    entries = [(row, column) for row in range(size) for column in range(row + 2, size)]
    return loops.scan(eliminate, rotation, xp.asarray(entries, xp.int32))[0] if entries else rotation


@program("turning the grid")
def follow(rotation: Array, coefs: Array, zeros: Array) -> Array:
    """The rotation near a pinned one in which `coefs` is zero wherever `zeros` is true, differentiated implicitly.

    Once two roots have collided or turned complex there is none. Then each axis may depend on the next, which is
    Hessenberg's form, and is all that the shapes of a chain's factors rely on.
    """
    fixed, index = xp.stop_gradient(coefs), xp.arange(len(coefs))
    masks = xp.stack([zeros, index[None] > index[:, None] + 1])
    angles = loops.each(partial(_newton, rotation, fixed), masks)
    triangular, nearly = turn(rotation[None], xp.where(masks, angles.reshape(masks.shape), 0))
    base, start, mask = loops.either(
        is_triangular(triangular, fixed, zeros),
        (rotation, angles[0], masks[0]),
        (_hessenberg(nearly, fixed), 0 * angles[0], masks[1]),
    )
    found = lax.custom_root(
        partial(_residual, base, coefs, mask), start, lambda _, x: x, lambda f, y: _solved(f, 0 * start, y)
    )
    return turn(base, xp.where(mask, found.reshape(mask.shape), 0))


# --- Where the nodes go: one class for each kind of grid, and the rotations of a whitened VAR that they use.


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
            factors = span_factors(system, self.shape, moments, spans[:, 0], self._anchor)
            # Crowded nodes suit any persistence as they are.
            is_crowded = bends is not None and max(self.shape) >= MANY_POINTS and is_normal(system)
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
    if not many or moments > 2 or not (is_normal(system) and system.shifts):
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
def _anchor(moments: int, process: MarkovProcess, grid: Grid) -> Anchor | None:
    system = system_of(xp.stop_gradient(process))
    return anchor_of(system if grid.rotation is None else system.rotated(grid.rotation), grid.shape, moments)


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
        if name in ON_INTERVAL:
            low, high = system.interval(k, n, span)
            return on_interval(name, low, high, n, system.dtype)
        scales = system.scales(k)
        if name == "quantile":
            return quantile(scales, n, system.dtype)
        return gauss_hermite(scales.center, scales.shock_std, n, system.dtype)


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


# --- A grid whose nodes stay where they are, in the user's units, when the parameters move.
#
# A likelihood needs that. On nodes that slide past the data, the filter's small errors rise and fall with the
# parameters,
# and those ripples can double the curvature from which standard errors come.


class FixedGrid(Grid):
    """The result of `jd.fit_grid(..., fixed=True)`. Its `spans` and `rotation` describe it where it was pinned.

    A VAR keeps its rotated axes. Its shocks are independent along them only at that point, so the axes are drawn in
    turn, as on a product grid.
    """

    data = (*Grid.data, "_nodes", "_frame")  # type: ignore[assignment]
    symmetric = False
    # Each free axis's nodes in the user's units, or in those of a VAR's axes, which are the columns of `_frame`.
    _nodes: list[Nodes]
    _frame: Array | None

    def __repr__(self) -> str:
        return f"Grid(shape={self.shape}, fixed=True)"

    def system(self, process: MarkovProcess) -> Any:
        return system_of(process)

    def nodes(self, system: Any, moments: int) -> list[Nodes]:
        def on_axis(k: int, own: Nodes) -> Nodes:
            points, log_weights = (x.astype(system.dtype) for x in own[:2])
            return own._replace(points=system.from_points(k, points), log_weights=log_weights)

        return list(map(on_axis, free_axes(system), self._nodes))


def require_fixable(process: MarkovProcess, grid: str) -> None:
    """Refuse a grid that cannot be held still."""
    if grid == "cloud":
        raise ValueError("fixed=True cannot hold a cloud's points still: leave it out, or use a tensor grid.")
    is_full_rank = isinstance(process, VAR) and process.gaussian
    if not is_full_rank and (is_rotatable(process) or not process.accepts_axis_points()):
        raise ValueError(
            f"fixed=True cannot hold the nodes of this {type(process).__name__} still, since its axes turn with its "
            "parameters: leave it out. It takes an AR, a VAR whose cov has full rank, and stochastic volatility."
        )


def _in_own_units(system: Any, k: int, nodes: Nodes) -> Nodes:
    """The nodes that `from_points` takes to these. That map is affine, and a second pass removes its rounding."""
    points = 0 * nodes.points
    for _ in range(2):
        found = system.from_points(k, points)
        step = xp.maximum(xp.abs(points).max(), 1)
        points = points + (nodes.points - found) * step / (system.from_points(k, points + step) - found)
    return nodes._replace(points=points)


@program("choosing the grid", static=1, host=lambda _, process, __: process._is_own)
def _held(moments: int, process: MarkovProcess, grid: Grid) -> tuple[list[Nodes], Array | None]:
    system = grid.system(process)
    nodes = grid.nodes(system, moments)
    if not is_rotatable(process):
        return [_in_own_units(system, k, x) for k, x in zip(free_axes(system), nodes, strict=True)], None
    origin = solve(system.transform, system.mean)
    return [x._replace(points=x.points + origin[k]) for k, x in enumerate(nodes)], system.transform


def held_still(process: MarkovProcess, grid: Grid, moments: int) -> FixedGrid:
    """The grid that was chosen for this process, with its nodes fixed."""
    nodes, frame = _held(moments, prepared(process), grid)
    if not all(bool((abs(x.points) < float("inf")).all()) for x in nodes):
        raise ValueError(
            "fixed=True needs every shock to be on where the grid is pinned: pass a positive variance."
        )
    fixed = FixedGrid.__new__(FixedGrid)
    vars(fixed).update(vars(grid), _nodes=nodes, _frame=frame, reach=None, _zeros=None)
    if isinstance(process, ByVariable):
        fixed._given = tuple(axis.given for axis in process.axes)
    elif frame is not None:
        fixed._given = in_turn(process)
    return fixed
