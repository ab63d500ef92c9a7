"""What every method shares: sizes, the layout, and the step from rows to a chain."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base.checks import as_scalar, enforce, is_sequence, is_traced, per_axis, positive, show, whole
from jaxdisc.base.limits import block_elements, require_room
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import Layout, checked_mesh
from jaxdisc.chain.tabulate import Rows, chain_bytes, over_states, tabulate
from jaxdisc.grids.search import negligible
from jaxdisc.processes.markov import Axis, Conditional, MarkovProcess
from jaxdisc.solver.algebra import entry

# Up to this many states, factors keep every axis whatever the parameters, so that nothing recompiles.
ALWAYS_GENERAL = 2500


def axis_sizes(process: MarkovProcess, n: Any, least: int, reason: str = "") -> tuple[int, ...]:
    """The number of points on every axis, from one number, one per free axis, or one per axis."""
    axes = process.axes
    free = sum(axis.free for axis in axes)
    full = is_sequence(n) and len(n) == len(axes) != free
    counts = [
        whole("n", count, least, reason) for count in (list(n)[:free] if full else per_axis("n", n, free))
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


@partial(jax.jit, static_argnums=(0, 1))
def _couplings(prepare: Callable[..., Any], options: Any, *arguments: Any) -> Array:
    coefs = prepare(options, *arguments).coefs
    return ~(jnp.abs(coefs) <= negligible(coefs))


def plain_system(_: None, process: MarkovProcess) -> MarkovProcess:
    """The `prepare` of a method that does not rotate."""
    return process.system()


def frame_for(
    process: MarkovProcess,
    shape: tuple[int, ...],
    mesh: Any = None,
    system: tuple[Any, ...] | None = None,
    reach: tuple[int, ...] | None = None,
) -> Frame:
    """Decide what each factor depends on, and refuse a chain that is too large.

    Args:
        process: The process.
        shape: Its points per axis.
        mesh: The user's mesh.
        system: `(prepare, options, *arguments)`, where `prepare(options, *arguments)` is the linear system
            that will be discretized. If it is concrete, its zero coefficients narrow the factors.
        reach: Otherwise, how many leading axes each axis is known to depend on.
    """
    axes = process.axes
    layout = Layout(shape, tuple(axis.given for axis in axes), checked_mesh(mesh))
    if process.rotatable and layout.n_states > ALWAYS_GENERAL:
        couplings = _couplings(*(system or (plain_system, None, process)))
        if not is_traced(couplings):
            used = couplings.tolist()
            keep = [
                [j for j in axis.parents if not axis.free or j >= len(used) or used[k][j]]
                for k, axis in enumerate(axes)
            ]
            axes = tuple(
                axis._replace(parents=tuple(parents)) for axis, parents in zip(axes, keep, strict=True)
            )
        elif reach:
            axes = tuple(
                axis._replace(parents=tuple(range(count))) for axis, count in zip(axes, reach, strict=True)
            )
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
                jnp.arange(axis.size, dtype=points[0].dtype) if axis.size else points[axis.lag_of or 0]
            )
    return points


def values_at(points: Sequence[Array], index: Sequence[Array]) -> list[Array]:
    """The value on every axis, from an index on each."""
    return [entry(x, i) for x, i in zip(points, index, strict=True)]


def fill(
    frame: Frame,
    system: MarkovProcess,
    points: Sequence[Array],
    row: Callable[[int, Conditional], Any],
    finish: Callable[[Any], Any] = lambda made: made,
    axes: Sequence[int] | None = None,
) -> dict[int, Any]:
    """`finish(row(k, law))` for every distinct conditional law of the free axes, or of `axes`."""
    if frame.axes != system.axes:
        system = system.narrowed(frame.axes)  # type: ignore[attr-defined]

    def make(k: int, now: list[Array], ahead: list[Array]) -> Any:
        given = values_at([points[g] for g in frame.axes[k].given], ahead)
        return row(k, system.conditional(k, values_at(points, now), given))

    rows = {k: Rows(frame.axes[k].parents, partial(make, k)) for k in axes or frame.free}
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

    `matched` broadcasts to the layout's rows.
    """
    layout, dtype = frame.layout, points[0].dtype

    def fixed(k: int, now: list[Array], _: list[Array]) -> Array:
        source = frame.axes[k].lag_of
        if source is None:
            return system.transitions(k)[now[k]]
        return jax.nn.one_hot(now[source], layout.shape[k], dtype=dtype)

    rows = {k: Rows(axis.parents, partial(fixed, k)) for k, axis in enumerate(frame.axes) if not axis.free}
    factors = factors | (tabulate(layout, rows, frame.block) if rows else {})
    poison = jnp.where(valid, 1, jnp.nan).astype(dtype)
    placed = [layout.place(poison * factors[k], len(factors[k]) > 1) for k in sorted(factors)]
    states = over_states(layout, lambda index: poison * system.to_state(values_at(points, index)))
    matched = jnp.broadcast_to(jnp.where(valid, matched, 0).astype(jnp.int32), layout.rows).reshape(-1)
    return Chain(layout, placed, states, layout.place(matched, True), method, moments, names)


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
