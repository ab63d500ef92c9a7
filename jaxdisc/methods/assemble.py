"""The steps that every method shares, from the user's `n` to a `Chain`.

A chain on a tensor grid stores one factor for each axis, and its transition probabilities are their product:

    P(y, y') = prod_k p_k(y'_k | y)

A method only has to say where the points of an axis lie, and how a conditional law becomes a row of its factor. It
takes these steps, which are also the order of this file:

1. `axis_sizes` and `axis_spans` check the user's `n` and `span`, and spread them over the axes.
2. `frame_for` decides which axes each factor depends on, and refuses a chain that would not fit in memory.
3. `fill` computes the rows of the free axes, which are those that are neither a lag nor a given chain.
4. `assemble` adds the other factors and the states.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial, wraps
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxdisc.base import thresholds
from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import (
    all_hold,
    as_scalar,
    enforce,
    is_sequence,
    is_traced,
    per_axis,
    positive,
    show,
    whole,
)
from jaxdisc.base.limits import (
    block_elements,
    explaining_exhaustion,
    format_bytes,
    largest,
    require_room,
    room_after_failure,
)
from jaxdisc.base.linalg import negligible
from jaxdisc.base.programs import in_blocks, program
from jaxdisc.base.types import DType, Numbers, Sizes
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import (
    Layout,
    Rows,
    along_rows,
    chain_bytes,
    checked_mesh,
    map_blocks,
    over_states,
    tabulate,
)
from jaxdisc.processes.linear import LinearSystem, is_rotatable
from jaxdisc.processes.markov import Axis, Conditional, MarkovProcess, system_of
from jaxdisc.solver.algebra import entry

Method = TypeVar("Method", bound=Callable[..., Any])

# The most probabilities that the host works on.
_HOST_ENTRIES = 2**23
# How many rows a traced function takes at a time.
_TRACED_ROWS = 2048


# --- The user's `n` and `span` ---


def axis_sizes(process: MarkovProcess, n: Any, least: int, reason: str = "") -> tuple[int, ...]:
    """The number of points on every axis, from one number, one per free axis, or one per axis.

    A free axis needs at least `least` points, and `reason` goes into the error if it has fewer.
    """
    axes = process.axes
    # The commonest call needs none of the checks below.
    if type(n) is int and least <= n < 2**31 and len(axes) == 1 and axes[0].free:
        return (n,)

    n_free = sum(axis.free for axis in axes)
    lists_fixed_axes = is_sequence(n) and len(n) == len(axes) and len(axes) != n_free
    if lists_fixed_axes:
        requested: Sequence[Any] = [x for x, axis in zip(n, axes, strict=True) if axis.free]
    else:
        requested = per_axis("n", n, n_free)
    counts = [whole("n", count, least, reason) for count in requested]

    sizes: list[int] = []
    for axis in axes:
        if axis.free:
            sizes.append(counts.pop(0))
        elif axis.size:
            sizes.append(axis.size)
        else:
            sizes.append(sizes[axis.lag_of or 0])
    if lists_fixed_axes and list(n) != sizes:
        raise ValueError(
            f"n={show(n)} does not fit: a lag has the same points as its variable, so pass {sizes}."
        )
    return tuple(sizes)


def axis_spans(process: MarkovProcess, span: Numbers) -> tuple[Array | None, ...]:
    """The user's span on each free axis; `None` leaves an axis its default."""
    free = [axis for axis in process.axes if axis.free]
    if span is None:
        return (None,) * len(free)
    if not any(axis.takes_span for axis in free):
        raise ValueError(
            f"span={show(span)} has no meaning for {type(process).__name__}, whose bounds set the grid: leave it out."
        )
    # A single number applies only to the axes that take a span.
    is_per_axis = is_sequence(span)
    spans: list[Array | None] = []
    for axis, value in zip(free, per_axis("span", span, len(free)), strict=True):
        applies = value is not None and (is_per_axis or axis.takes_span)
        spans.append(as_scalar("span", value, process.dtype) if applies else None)
    enforce(positive("span", x) for x in spans if x is not None)
    return tuple(spans)


def spans_valid(spans: Sequence[Array | float | None]) -> Array:
    """Whether traced spans are positive."""
    return all_hold(positive("span", x) for x in spans if x is not None)


# --- The frame of a chain ---


class Frame(NamedTuple):
    """The static shape of a chain to be built.

    Attributes:
        layout: The points per axis, and how the rows are spread over devices.
        axes: The process's axes, perhaps with fewer parents where coefficients are zero.
        block: How many numbers to work on at once.
    """

    layout: Layout
    axes: tuple[Axis, ...]
    block: int

    @property
    def free(self) -> list[int]:
        """The axes whose points and rows the method chooses."""
        return [k for k, axis in enumerate(self.axes) if axis.free]

    @property
    def suits_host(self) -> bool:
        """Whether a plain call assembles the chain in NumPy."""
        entries = sum(math.prod(self.rows(k)) * self.layout.shape[k] for k in self.free)
        return self.layout.suits_host and entries <= _HOST_ENTRIES

    def rows(self, k: int) -> tuple[int, ...]:
        """The dimensions of factor `k`, without its last."""
        parent_dims = self.layout.dims(self.axes[k].parents)
        given_dims = (self.layout.shape[g] for g in self.layout.given[k])
        return (*parent_dims, *given_dims)


@program(host=lambda process, _: process._is_own)
def _couplings(process: MarkovProcess, grid: Any) -> Array:
    """Which coefficients are more than rounding error, in the grid's coordinates. A NaN counts as such."""
    system = system_of(process) if grid is None else grid.system(process)
    return ~(xp.abs(system.coefs) <= negligible(system.coefs))


def _used_parents(k: int, axis: Axis, used: list[list[bool]]) -> list[int]:
    """The parents of axis `k`, without those on which its coefficient is zero."""
    if not axis.free:
        return list(axis.parents)
    return [j for j in axis.parents if j >= len(used) or used[k][j]]


@lru_cache(maxsize=256)
def _layout(shape: tuple[int, ...], axes: tuple[Axis, ...], mesh: Mesh | None, age: int | None) -> Layout:
    """The layout of these axes. One with no shock is marked as a lottery between two neighbouring nodes."""
    lotteries = tuple(k for k, axis in enumerate(axes) if axis.shockless and shape[k] > 2)
    return Layout(shape, tuple(axis.given for axis in axes), mesh, age, lotteries=lotteries)


def frame_for(
    process: MarkovProcess, shape: tuple[int, ...], mesh: Mesh | None = None, grid: Any = None
) -> Frame:
    """Decide what each factor depends on, and refuse a chain that is too large.

    Args:
        process: The process.
        shape: Its points per axis.
        mesh: The user's mesh.
        grid: A grid of `maxent`, which may rotate the process. The zeros among concrete coefficients narrow the
            factors. For traced ones its `reach` may tell how many leading axes each axis depends on.
    """
    axes = process.axes
    layout = _layout(shape, axes, checked_mesh(mesh), process._age_axis)
    if layout.n_states > thresholds.DENSE and is_rotatable(process):
        couplings = _couplings(process, grid)
        keep = None
        if not is_traced(couplings):
            used = couplings.tolist()
            keep = [_used_parents(k, axis, used) for k, axis in enumerate(axes)]
        elif grid is not None and grid.reach:
            # Two roots may turn complex as the parameters move, and then an axis depends on the next one too.
            keep = [list(range(min(k + 2, len(axes)))) for k in range(len(axes))]
            layout = replace(layout, usual_reach=grid.reach if layout.mesh is None else ())
        if keep is not None:
            axes = tuple(axis._replace(parents=tuple(x)) for axis, x in zip(axes, keep, strict=True))
    require_frame_room(layout, [axis.parents for axis in axes], process)
    return Frame(layout, axes, block_elements())


def drops_only_rounding(frame: Frame, system: LinearSystem) -> Array:
    """Whether the coefficients that narrowed factors leave out are zero but for rounding."""
    size = len(system.coefs)
    unused = xp.asarray([[j not in axis.parents for j in range(size)] for axis in frame.axes[:size]])
    return (xp.where(unused, xp.abs(system.coefs), 0) <= 4 * negligible(system.coefs)).all()


# --- Whether a chain fits in memory ---


def _sharers(mesh: Mesh | None) -> int:
    """How many of a mesh's devices draw on this machine's own memory."""
    if mesh is None:
        return 1
    local_cpus = sum(
        x.platform == "cpu" and x.process_index == jax.process_index() for x in mesh.devices.flat
    )
    return max(local_cpus, 1)


def _bytes_at(process: MarkovProcess, mesh: Mesh | None, n: Sizes) -> float:
    """The most that a chain with these points holds on a device, whichever coefficients are zero."""
    shape = axis_sizes(process, n, 1)
    # States are counted in 32-bit integers.
    if math.prod(shape) >= 2**31:
        return math.inf
    layout = Layout(shape, tuple(axis.given for axis in process.axes), mesh)
    parents = tuple(axis.parents for axis in process.axes)
    if not getattr(process, "separable", True):
        # Such a process has no factors, and is stored as a dense matrix.
        layout = Layout.of((layout.n_states,), mesh)
        parents = ((0,),)
    return chain_bytes(layout, parents, process.dtype.itemsize)


def _fitting_n(process: MarkovProcess, mesh: Mesh | None, room: float) -> str:
    """A sentence that names the largest `n` whose chain fits in `room` bytes."""
    n = largest(lambda n: _bytes_at(process, mesh, n) <= room, 2**31 - 1)
    return f"n={n} would fit." if n > 2 else "Even n=3 may not fit."


def require_frame_room(layout: Layout, parents: Sequence[tuple[int, ...]], process: MarkovProcess) -> None:
    """Refuse a chain whose states and factors would pass the limit."""
    needed = chain_bytes(layout, tuple(parents), process.dtype.itemsize)
    advice = partial(_fitting_n, process, layout.mesh)
    require_room(layout.n_states, needed, "n", advice, _sharers(layout.mesh))


def dense_frame(n_states: int, dtype: DType, mesh: Mesh | None = None) -> Frame:
    """The frame of a dense matrix."""
    mesh = checked_mesh(mesh)

    def needed(count: int) -> float:
        return chain_bytes(Layout.of((count,), mesh), ((0,),), dtype.itemsize)

    def fitting(room: float) -> str:
        most = largest(lambda count: needed(count) <= room, n_states)
        return f"{most:,} states in all would fit."

    require_room(n_states, needed(n_states), "n", fitting, _sharers(mesh))
    return Frame(Layout.of((n_states,), mesh), (Axis((0,)),), block_elements())


def within_memory(method: Method) -> Method:
    """Make a failed allocation in `method(process, n, ...)` a `MemoryError` that says which `n` should fit."""

    def advice(process: MarkovProcess, n: Sizes | None) -> str:
        room = room_after_failure()
        if n is None:
            return (
                f"A chain of {format_bytes(room / 2)} should fit: lower max_states, or jd.limits.chain_bytes."
            )
        # This `n` has just failed, so the advice is for at most half of its bytes.
        room = min(room, _bytes_at(process, None, n) / 2)
        return f"{_fitting_n(process, None, room)} Lower n."

    @wraps(method)
    def guarded(*arguments: Any, **options: Any) -> Any:
        given = dict(zip(("process", "n"), arguments, strict=False)) | options
        with explaining_exhaustion(lambda: advice(given["process"], given.get("n"))):
            chain = method(*arguments, **options)
            # JAX reports a failure only when a result is read. A small chain need not be waited for.
            is_large = math.prod(chain.shape) > thresholds.DENSE
            return jax.block_until_ready(chain) if is_large and not is_traced(chain) else chain

    return cast(Method, guarded)


# --- From rows to a chain ---


def each_row(
    function: Callable[..., object], static: tuple, process: MarkovProcess, shared: object, rows: Any
) -> Any:
    """`function(*static, (process, shared), row)` for each row, where `function` calls the process's hooks.

    On the host, a process that is written in `xp` takes all the rows at once, as columns. Any other is compiled for
    a block of rows, so `function` has to be the same object in every call.
    """
    if not xp.on_host:
        return map_blocks(partial(function, *static, (process, shared)), rows, _TRACED_ROWS)
    if process._in_numpy:
        return function(*static, (process, shared), jax.tree.map(lambda x: x.reshape(len(x), -1), rows))
    block = 32 if len(process.axes) == 1 else 256
    return in_blocks(function, static, (process, shared), rows, block)


def _state_at(given: tuple[MarkovProcess, tuple], values: list[Array]) -> Array:
    system, _ = given
    return system.to_state(values)


@program(static=1, host=lambda _, system: system._is_own)
def _transitions(k: int, system: MarkovProcess) -> Array:
    """The matrix of the given chain on axis `k`."""
    return xp.asarray(system.transitions(k), system.dtype)


def all_points(system: MarkovProcess, free_points: Sequence[Array]) -> list[Array]:
    """The points of every axis: a lag shares its variable's, and a given chain counts its states."""
    waiting = list(free_points)
    points = []
    for axis in system.axes:
        if axis.free:
            points.append(waiting.pop(0))
        elif axis.size:
            points.append(xp.arange(axis.size, dtype=system.dtype))
        else:
            points.append(points[axis.lag_of or 0])
    return points


def values_at(points: Sequence[Array], index: Sequence[Array]) -> list[Array]:
    """The value on every axis, from an index on each."""
    return [entry(x, i) for x, i in zip(points, index, strict=True)]


def rows_of(
    frame: Frame,
    system: MarkovProcess,
    points: Sequence[Array],
    row: Callable[[int, Conditional], Any],
    k: int,
) -> Rows:
    """`row(k, law)` as a function of the indices that the law of axis `k` depends on."""
    if frame.axes != system.axes:
        system = system.narrowed(frame.axes)  # type: ignore[attr-defined]

    def make(now: list[Array], ahead: list[Array]) -> Any:
        given = values_at([points[g] for g in frame.axes[k].given], ahead)
        return row(k, system.conditional(k, values_at(points, now), given))

    return Rows(frame.axes[k].parents, make)


def fill(
    frame: Frame,
    system: MarkovProcess,
    points: Sequence[Array],
    row: Callable[[int, Conditional], Any],
    finish: Callable[[Any], Any] = lambda made: made,
    axes: Sequence[int] | None = None,
) -> dict[int, Any]:
    """`finish(row(k, law))` for every distinct conditional law of the free axes, or of `axes`."""
    rows = {k: rows_of(frame, system, points, row, k) for k in axes or frame.free}
    return tabulate(frame.layout, rows, frame.block, finish)


def assemble(
    frame: Frame,
    system: MarkovProcess,
    points: Sequence[Array],
    factors: dict[int, Array],
    valid: Array,
    method: str,
    names: tuple[str, ...] | None,
    moments: int = 0,
    matched: Array | int = 0,
) -> Chain:
    """A chain from the factors of the free axes.

    Args:
        frame: The chain's static shape.
        system: The process, in the coordinates of the axes.
        points: The points of every axis.
        factors: The factor of each free axis, by the axis's number.
        valid: Whether the parameters are valid. If not, the chain is all NaN with nothing matched.
        method: The method's name.
        names: The variables' names.
        moments: How many conditional moments the method aims for.
        matched: How many each row has. It broadcasts to the layout's rows.
    """
    layout = frame.layout
    dtype = points[0].dtype
    indices = along_rows(layout, [xp.arange(n, dtype=xp.int32) for n in layout.shape])

    def fixed(k: int, source: int | None) -> Array:
        """The factor of a given chain, or of a lag of the axis `source`."""
        if k == layout.age and layout.implies_age:
            return xp.ones((*frame.rows(k), 1), dtype)
        if source is None:
            matrix = _transitions(k, system)
            now = indices[k]
        else:
            # A lag moves for certain to the point at which its source is now.
            matrix = xp.eye(layout.shape[k], dtype=dtype)
            now = indices[source]
        parent_dims = frame.rows(k)[: len(layout.rows)]
        now = now[tuple(slice(length) for length in parent_dims)]
        now = now.reshape(now.shape + (1,) * len(layout.given[k]))
        return xp.broadcast_to(matrix.astype(dtype)[now], (*frame.rows(k), layout.shape[k]))

    factors = factors | {k: fixed(k, axis.lag_of) for k, axis in enumerate(frame.axes) if not axis.free}
    poison = xp.where(valid, 1, xp.nan).astype(dtype)
    placed = [layout.place(poison * factors[k], len(factors[k]) > 1) for k in range(len(points))]

    if xp.on_host:
        values = [x.ravel() for x in xp.broadcast_arrays(*along_rows(layout, points))]
        states = poison * each_row(_state_at, (), system, (), values)
    else:
        states = over_states(layout, points, lambda values: poison * system.to_state(values))
    matched = xp.broadcast_to(xp.where(valid, matched, 0).astype(xp.int32), layout.rows).reshape(-1)
    matched = layout.place(matched, True)

    # A given chain that comes last may have several columns.
    n_columns = states.size // len(states)
    last_axis = len(points) - 1
    discrete = tuple(k for k in range(n_columns) if frame.axes[min(k, last_axis)].size)
    age = system._age_axis
    auxiliary = tuple(sorted({*system._auxiliary, *discrete} - {age}))  # type: ignore[type-var]
    labels = (method, moments, names, discrete, age)
    return Chain(replace(layout, age=age), placed, states, matched, *labels, auxiliary=auxiliary)


def dense_chain(
    layout: Layout,
    matrix: Array,
    states: Array,
    valid: Array,
    method: str,
    names: tuple[str, ...] | None,
    moments: int = 0,
    matched: Array | int = 0,
) -> Chain:
    """As `assemble`, from a matrix with one row per state and per row of padding."""
    poison = xp.where(valid, 1, xp.nan).astype(matrix.dtype)
    matched = xp.broadcast_to(xp.where(valid, matched, 0).astype(xp.int32), layout.rows)
    matrix = poison * matrix
    states = layout.pad(poison * states)
    matrix, states, matched = (layout.place(x, True) for x in (matrix, states, matched))
    return Chain(layout, [matrix], states, matched, method, moments, names)


# --- One point on each axis, which switches the shocks off ---


def is_single(n: Any) -> bool:
    """Whether `n` is one on every axis."""
    if type(n) is int:
        return n == 1
    counts = list(n) if is_sequence(n) else [n]
    if not counts or is_traced(counts):
        return False
    # `True` equals one, but is not a count.
    return all(x is not True and x == 1 for x in counts)


@program(static=2)
def _build_single_point(frame: Frame, method: str, process: MarkovProcess) -> Chain:
    system = process.system()
    points = all_points(system, [jnp.full(1, system.middle(k), system.dtype) for k in frame.free])
    factors = {k: jnp.ones((*frame.rows(k), 1), system.dtype) for k in frame.free}
    return assemble(frame, system, points, factors, process.valid(), method, process.names)


def single_point(process: MarkovProcess, method: str) -> Chain:
    """The chain that stays at the process's mean. Ages and regimes still move."""
    frame = frame_for(process, axis_sizes(process, 1, 1))
    return _build_single_point(frame, method, process)
