"""The shapes of a chain that is to be built: which axes each factor depends on, and whether it fits in memory."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial, wraps
from typing import Any, NamedTuple, TypeVar, cast

import jax
from jax import Array

from jaxdisc.base import thresholds
from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import is_traced
from jaxdisc.base.limits import (
    block_elements,
    explaining_exhaustion,
    format_bytes,
    largest,
    require_room,
    room_after_failure,
)
from jaxdisc.base.linalg import negligible
from jaxdisc.base.programs import program
from jaxdisc.chain.layout import Layout, checked_mesh
from jaxdisc.chain.tabulate import chain_bytes
from jaxdisc.methods.sizes import axis_sizes
from jaxdisc.processes.linear import is_rotatable
from jaxdisc.processes.markov import Axis, MarkovProcess, system_of

Method = TypeVar("Method", bound=Callable[..., Any])

# The most probabilities that the host works on.
_HOST_ENTRIES = 2**23


class Frame(NamedTuple):
    """The static shape of a chain to be built."""

    layout: Layout
    axes: tuple[Axis, ...]
    block: int

    @property
    def free(self) -> list[int]:
        return [k for k, axis in enumerate(self.axes) if axis.free]

    @property
    def suits_host(self) -> bool:
        """Whether a plain call assembles the chain in NumPy."""
        entries = sum(math.prod(self.rows(k)) * self.layout.shape[k] for k in self.free)
        return self.layout.suits_host and entries <= _HOST_ENTRIES

    def rows(self, k: int) -> tuple[int, ...]:
        """The dimensions of factor `k`, without its last."""
        return (
            *self.layout.dims(self.axes[k].parents),
            *(self.layout.shape[g] for g in self.layout.given[k]),
        )


@program("finding the zero coefficients", host=lambda process, _: process._is_own)
def _couplings(process: MarkovProcess, grid: Any) -> Array:
    coefs = (system_of(process) if grid is None else grid.system(process)).coefs
    return ~(xp.abs(coefs) <= negligible(coefs))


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
            # Two roots may turn complex as the parameters move, and then an axis depends on the next one too.
            keep = [list(range(min(k + 2, len(axes)))) for k in range(len(axes))]
            layout = replace(layout, usual_reach=grid.reach if layout.mesh is None else ())
        if keep is not None:
            axes = tuple(axis._replace(parents=tuple(x)) for axis, x in zip(axes, keep, strict=True))
    require_frame_room(layout, [axis.parents for axis in axes], process)
    return Frame(layout, axes, block_elements())


def drops_only_rounding(frame: Frame, system: Any) -> Array:
    """Whether the coefficients that narrowed factors leave out are zero but for rounding."""
    size = len(system.coefs)
    unused = xp.asarray([[j not in axis.parents for j in range(size)] for axis in frame.axes[:size]])
    return (xp.where(unused, xp.abs(system.coefs), 0) <= 4 * negligible(system.coefs)).all()


def _sharers(mesh: Any) -> int:
    """How many of a mesh's devices draw on this machine's own memory."""
    own = () if mesh is None else mesh.devices.flat
    return max(sum(x.platform == "cpu" and x.process_index == jax.process_index() for x in own), 1)


def _bytes_at(process: MarkovProcess, mesh: Any, n: Any) -> float:
    """The most that a chain with these points holds on a device, whichever coefficients are zero."""
    shape, axes = axis_sizes(process, n, 1), process.axes
    if math.prod(shape) >= 2**31:
        return math.inf
    layout, parents = Layout(shape, tuple(x.given for x in axes), mesh), tuple(x.parents for x in axes)
    if not getattr(process, "separable", True):
        layout, parents = Layout.of((layout.n_states,), mesh), ((0,),)
    return chain_bytes(layout, parents, process.dtype.itemsize)


def _fitting_n(process: MarkovProcess, mesh: Any, room: float) -> str:
    n = largest(lambda n: _bytes_at(process, mesh, n) <= room, 2**31 - 1)
    return f"n={n} would fit." if n > 2 else "Even n=3 may not fit."


def require_frame_room(layout: Layout, parents: Sequence[tuple[int, ...]], process: MarkovProcess) -> None:
    """Refuse a chain whose states and factors would pass the limit."""
    needed = chain_bytes(layout, tuple(parents), process.dtype.itemsize)
    require_room(
        layout.n_states, needed, "n", partial(_fitting_n, process, layout.mesh), _sharers(layout.mesh)
    )


def dense_frame(n_states: int, dtype: Any, mesh: Any = None) -> Frame:
    """The frame of a dense matrix."""
    mesh = checked_mesh(mesh)

    def needed(count: int) -> float:
        return chain_bytes(Layout.of((count,), mesh), ((0,),), dtype.itemsize)

    def fitting(room: float) -> str:
        return f"{largest(lambda count: needed(count) <= room, n_states):,} states in all would fit."

    require_room(n_states, needed(n_states), "n", fitting, _sharers(mesh))
    return Frame(Layout.of((n_states,), mesh), (Axis((0,)),), block_elements())


def within_memory(method: Method) -> Method:
    """Make a failed allocation in `method(process, n, ...)` a `MemoryError` that says which `n` should fit."""

    def advice(process: Any, n: Any) -> str:
        room = room_after_failure()
        if n is None:
            return (
                f"A chain of {format_bytes(room / 2)} should fit: lower max_states, or jd.limits.chain_bytes."
            )
        return f"{_fitting_n(process, None, min(room, _bytes_at(process, None, n) / 2))} Lower n."

    @wraps(method)
    def guarded(*arguments: Any, **options: Any) -> Any:
        given = dict(zip(("process", "n"), arguments, strict=False)) | options
        with explaining_exhaustion(lambda: advice(given["process"], given.get("n"))):
            chain = method(*arguments, **options)
            # JAX reports a failure only when a result is read. A small chain need not be waited for.
            is_large = math.prod(chain.shape) > thresholds.DENSE
            return jax.block_until_ready(chain) if is_large and not is_traced(chain) else chain

    return cast(Method, guarded)
