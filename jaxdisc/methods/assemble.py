"""What every method shares: sizes, the layout, and the step from rows to a chain."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base import thresholds
from jaxdisc.base.checks import as_scalar, enforce, is_sequence, is_traced, per_axis, positive, show, whole
from jaxdisc.base.limits import block_elements, require_room
from jaxdisc.base.linalg import negligible
from jaxdisc.base.programs import heavy, program
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import Layout, checked_mesh
from jaxdisc.chain.tabulate import Rows, chain_bytes, over_states, tabulate
from jaxdisc.processes.linear import is_rotatable
from jaxdisc.processes.markov import Axis, Conditional, MarkovProcess
from jaxdisc.solver.algebra import entry


def axis_sizes(process: MarkovProcess, n: Any, least: int, reason: str = "") -> tuple[int, ...]:
    """The number of points on every axis, from one number, one per free axis, or one per axis."""
    axes = process.axes
    if type(n) is int and least <= n < 2**31 and len(axes) == 1 and axes[0].free:
        return (n,)
    free = sum(axis.free for axis in axes)
    full = is_sequence(n) and len(n) == len(axes) != free
    counts = [
        whole("n", count, least, reason)
        for count in (
            [x for x, axis in zip(n, axes, strict=True) if axis.free] if full else per_axis("n", n, free)
        )
    ]
    sizes: list[int] = []
    for axis in axes:
        sizes.append(counts.pop(0) if axis.free else axis.size or sizes[axis.lag_of or 0])
    if full and list(n) != sizes:
        raise ValueError(
            f"n={show(n)} does not fit: a lag has the same points as its variable, so pass {sizes}."
        )
    return tuple(sizes)


def axis_spans(process: MarkovProcess, span: Any) -> tuple[Array | None, ...]:
    """The user's span on each free axis; `None` leaves an axis its default."""
    free = [axis for axis in process.axes if axis.free]
    if span is None:
        return (None,) * len(free)
    if not any(axis.takes_span for axis in free):
        raise ValueError(
            f"span={show(span)} has no meaning for {type(process).__name__}, whose bounds set the grid: leave it out."
        )
    single = not is_sequence(span)
    values = [
        None if single and not axis.takes_span else x
        for axis, x in zip(free, per_axis("span", span, len(free)), strict=True)
    ]
    spans = tuple(None if x is None else as_scalar("span", x, process.dtype) for x in values)
    enforce(positive("span", x) for x in spans if x is not None)
    return spans


def spans_valid(spans: Sequence[Array | float | None]) -> Array:
    """Whether traced spans are positive."""
    return reduce(
        jnp.logical_and, (positive("span", x).holds for x in spans if x is not None), jnp.asarray(True)
    )


class Frame(NamedTuple):
    """The static shape of a chain to be built."""

    layout: Layout
    axes: tuple[Axis, ...]
    block: int

    @property
    def free(self) -> list[int]:
        return [k for k, axis in enumerate(self.axes) if axis.free]

    def rows(self, k: int) -> tuple[int, ...]:
        """The dimensions of factor `k`, without its last."""
        return (
            *self.layout.dims(self.axes[k].parents),
            *(self.layout.shape[g] for g in self.layout.given[k]),
        )


@lru_cache(maxsize=256)
def _entries(frame: Frame) -> int:
    return sum(math.prod(frame.rows(k)) * size for k, size in enumerate(frame.layout.shape))


def frame_work(frame: Frame, *_: Any) -> int:
    """The `work` of a program whose first argument is a frame."""
    return _entries(frame) + frame.layout.n_states


@program("finding the zero coefficients", work=heavy)
def _couplings(process: MarkovProcess, grid: Any) -> Array:
    coefs = (process.system() if grid is None else grid.system(process)).coefs  # type: ignore[union-attr]
    return ~(jnp.abs(coefs) <= negligible(coefs))


@lru_cache(maxsize=256)
def _layout(shape: tuple[int, ...], axes: tuple[Axis, ...], mesh: Any) -> Layout:
    lotteries = tuple(k for k, axis in enumerate(axes) if axis.shockless and shape[k] > 2)
    return Layout(shape, tuple(axis.given for axis in axes), mesh, lotteries=lotteries)


def frame_for(process: MarkovProcess, shape: tuple[int, ...], mesh: Any = None, grid: Any = None) -> Frame:
    """Decide what each factor depends on, and refuse a chain that is too large.

    Args:
        process: The process.
        shape: Its points per axis.
        mesh: The user's mesh.
        grid: A grid of `maxent`, which may rotate the process. The zeros among concrete coefficients narrow the
            factors. For traced ones its `reach` may tell how many leading axes each axis depends on.
    """
    axes = process.axes
    layout = _layout(shape, axes, checked_mesh(mesh))
    if layout.n_states > thresholds.DENSE and is_rotatable(process):
        couplings, keep = _couplings(process, grid), None
        if not is_traced(couplings):
            used = couplings.tolist()
            keep = [
                [j for j in axis.parents if not axis.free or j >= len(used) or used[k][j]]
                for k, axis in enumerate(axes)
            ]
        elif grid is not None and grid.reach:
            keep = [list(range(count)) for count in grid.reach]
        if keep is not None:
            axes = tuple(axis._replace(parents=tuple(x)) for axis, x in zip(axes, keep, strict=True))
    require_frame_room(layout, [axis.parents for axis in axes], process.dtype)
    return Frame(layout, axes, block_elements())


def drops_only_rounding(frame: Frame, system: Any) -> Array:
    """Whether the coefficients that narrowed factors leave out are zero but for rounding."""
    size = len(system.coefs)
    unused = jnp.asarray([[j not in axis.parents for j in range(size)] for axis in frame.axes[:size]])
    return (jnp.where(unused, jnp.abs(system.coefs), 0) <= 4 * negligible(system.coefs)).all()


def require_frame_room(layout: Layout, parents: Sequence[tuple[int, ...]], dtype: Any) -> None:
    """Refuse a chain whose states and factors would pass the limit."""
    require_room(layout.n_states, chain_bytes(layout, tuple(parents), dtype.itemsize))


def all_points(system: MarkovProcess, free_points: Sequence[Array]) -> list[Array]:
    """The points of every axis: a lag shares its variable's, and a given chain counts its states."""
    waiting, points = list(free_points), []
    for axis in system.axes:
        if axis.free:
            points.append(waiting.pop(0))
        else:
            points.append(
                jnp.arange(axis.size, dtype=system.dtype) if axis.size else points[axis.lag_of or 0]
            )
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
    """A chain from the factors of the free axes. Unless `valid`, it is all NaN with nothing matched.

    `matched` broadcasts to the layout's rows. A factor that is left out is `None`, for the caller to put in.
    """
    layout, dtype = frame.layout, points[0].dtype

    def fixed(k: int, now: list[Array], _: list[Array]) -> Array:
        source = frame.axes[k].lag_of
        if source is None:
            return jnp.asarray(system.transitions(k), dtype)[now[k]]
        return jax.nn.one_hot(now[source], layout.shape[k], dtype=dtype)

    rows = {k: Rows(axis.parents, partial(fixed, k)) for k, axis in enumerate(frame.axes) if not axis.free}
    factors = factors | (tabulate(layout, rows, frame.block) if rows else {})
    poison = jnp.where(valid, 1, jnp.nan).astype(dtype)
    placed: list[Any] = [
        layout.place(poison * factors[k], len(factors[k]) > 1) if k in factors else None
        for k in range(len(points))
    ]
    states = over_states(layout, points, lambda values: poison * system.to_state(values))
    matched = jnp.broadcast_to(jnp.where(valid, matched, 0).astype(jnp.int32), layout.rows).reshape(-1)
    # A given chain that comes last may have several columns.
    discrete = tuple(k for k in range(states.size // len(states)) if frame.axes[min(k, len(points) - 1)].size)
    matched, age = layout.place(matched, True), system._age_axis
    auxiliary = tuple(sorted({*system._auxiliary, *discrete} - {age}))  # type: ignore[type-var]
    return Chain(
        replace(layout, age=age),
        placed,
        states,
        matched,
        method,
        moments,
        names,
        discrete,
        age,
        (),
        auxiliary,
    )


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
    poison = jnp.where(valid, 1, jnp.nan).astype(matrix.dtype)
    matched = jnp.broadcast_to(jnp.where(valid, matched, 0).astype(jnp.int32), layout.rows)
    matrix, states, matched = (
        layout.place(x, True) for x in (poison * matrix, layout.pad(poison * states), matched)
    )
    return Chain(layout, [matrix], states, matched, method, moments, names)


def dense_frame(n_states: int, dtype: Any, mesh: Any = None) -> Frame:
    """The frame of a dense matrix."""
    layout = Layout.of((n_states,), checked_mesh(mesh))
    require_frame_room(layout, [(0,)], dtype)
    return Frame(layout, (Axis((0,)),), block_elements())
