"""What `maxent` checks before it builds a point cloud, and what it says about the result."""

from typing import Any

import jax

from jaxdisc.base.checks import is_traced, whole
from jaxdisc.base.errors import MomentWarning, is_ignored, warn
from jaxdisc.base.limits import block_elements, largest, limits, require_room
from jaxdisc.base.programs import on_host
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import Layout, checked_mesh
from jaxdisc.methods.maxent.cloud import Cloud, build_cloud, fit_cloud
from jaxdisc.methods.maxent.cloud_points import most_successors
from jaxdisc.methods.maxent.cloud_reduction import MOST_DIMENSIONS, Reduction, reduce
from jaxdisc.processes.markov import MarkovProcess
from jaxdisc.processes.var import VAR

# The fewest states that a cloud may have, and the most that a warning proposes.
FEWEST_STATES, _MOST_PROPOSED = 256, 2**21
# A reduction forgets if it misses an autocorrelation, or the forecast of a long sum, by more than this.
_FORGETS = 0.02
# The feedback has stalled if it leaves this error in the shocks' covariance, and this much room prevents that.
_STALLS, _AMPLE_ROOM = 0.03, 3


def obstacle(process: MarkovProcess) -> str | None:
    """Why a process can have no cloud, if so."""
    if not isinstance(process, VAR):
        return f"takes a Gaussian jd.VAR, and this process is a {type(process).__name__}: leave grid out."
    if not process.gaussian or (not is_traced(process.cov) and not jax.device_get(process.cov).any()):
        return "needs a shock in every direction, but cov is singular: leave grid out, or drop a variable."
    if len(process._lags.current) < len(process.cov):
        return "cannot take lags in companion form: pass coefs of shape (p, K, K), and the cov of those K variables."
    if len(process.cov) > MOST_DIMENSIONS:
        return (
            f"takes at most {MOST_DIMENSIONS} variables, and this VAR has {len(process.cov)}: keep those that your "
            "model needs, or fit the VAR to a few factors."
        )
    return None


def advice(process: MarkovProcess) -> str:
    """A sentence for a message about a tensor grid that is too small or too large, if a cloud could serve instead."""
    if isinstance(process, VAR) and len(process.axes) > 3:
        if cause := obstacle(process):
            return f" A point cloud {cause}" * (len(process.cov) > MOST_DIMENSIONS)
        columns = ", whose states hold forecasts in place of the lags" * (
            len(process.axes) > len(process.cov)
        )
        return f' For a VAR of this size, call jd.maxent(process, grid="cloud"){columns}.'
    return ""


def _checked(process: Any) -> VAR:
    if cause := obstacle(process):
        raise ValueError(f"grid='cloud' {cause}")
    return process


def bytes_for(process: MarkovProcess, n_states: int, mesh: Any = None) -> float:
    """What counts against the limit on each device: twice a cloud's size, as its peak is twice a tensor grid's."""
    width = process.dtype.itemsize
    each = most_successors(n_states) * (width + 4) + len(process.axes) * width
    return 2 * n_states * each / Layout.of((n_states,), checked_mesh(mesh)).devices


def choose_cloud(process: MarkovProcess, max_states: Any, mesh: Any = None) -> tuple[Cloud, Reduction]:
    """The cloud of a concrete process, with the reduction behind it."""
    process, n_states = (
        _checked(process),
        whole("max_states", max_states, FEWEST_STATES, " for a cloud") // 2 * 2,
    )
    process.check()

    def fitting(room: float) -> str:
        most = largest(lambda count: bytes_for(process, count, mesh) <= room, min(n_states, 2**31 - 1))
        return f"max_states={most} would fit." if most >= FEWEST_STATES else "No cloud would fit."

    require_room(n_states, bytes_for(process, n_states, mesh), "max_states", fitting)
    reduction = _reduced(process, n_states)
    return fit_cloud(process, reduction, n_states), reduction


def _reduced(process: VAR, n_states: int) -> Reduction:
    return on_host(reduce, jax.device_get(process), n_states)


def _forgets(reduction: Reduction) -> bool:
    return max(reduction.forgotten, reduction.drift) > _FORGETS


def shortfall(process: Any, n_states: int, reduction: Reduction | None, miss: float = 0.0) -> str | None:
    """What is wrong with a cloud, if anything, and a size that mends it. A pinned one has no `reduction` to judge."""
    faults = []
    if reduction and reduction.room < 1:
        faults.append(
            f"too few points lie within reach of a row (its room is {reduction.room:.2g}, and should be over 1)"
        )
    if reduction and _forgets(reduction):
        faults.append(
            f"it keeps {len(reduction.directions)} of the {len(process.axes)} dimensions, and so misses "
            f"autocorrelations by {reduction.forgotten:.2g} and long forecasts by {reduction.drift:.2g} deviations"
        )
    if miss > _STALLS:
        faults.append(f"the feedback on its rows stalled, with the shocks' covariance {miss:.0%} off")
    if not faults or is_ignored(MomentWarning):
        return None
    remedy, size = "No cloud that fits in memory mends that, so use fewer variables or lags.", 2 * n_states
    while size <= _MOST_PROPOSED and bytes_for(process, size) <= limits.chain_bytes:
        larger = _reduced(process, size)
        if larger.room >= (_AMPLE_ROOM if miss > _STALLS else 1) and not _forgets(larger):
            remedy = f'To mend it, call jd.maxent(process, grid="cloud", max_states={size}).'
            break
        size *= 2
    return f"A cloud of {n_states:,} states is too small for this VAR: {'; '.join(faults)}. {remedy}"


def cloud_chain(process: MarkovProcess, cloud: Cloud, mesh: Any) -> tuple[Chain, float | None]:
    """The chain on a cloud, and the error that its feedback left, unless that is traced."""
    var = _checked(process)
    if (len(var.axes) // len(var.cov), len(var.axes)) != (cloud._lags, cloud._directions.shape[1]):
        raise ValueError(f"grid={cloud!r} was fitted to a VAR of another size: call jd.fit_grid on this one.")
    chain, miss = build_cloud(checked_mesh(mesh), block_elements(), var, cloud)
    if is_traced(miss):
        return chain, None
    if not float(jax.block_until_ready(miss)) >= 0:
        var.check()
        raise ValueError(
            "The cloud's rows are NaN, since it has too few points for so persistent a VAR, or was fitted to a very "
            "different one: raise max_states, use float64, or call jd.fit_grid on this process."
        )
    return chain, float(miss)


def reviewed_chain(process: MarkovProcess, cloud: Cloud, reduction: Reduction | None, mesh: Any) -> Chain:
    """The chain on a cloud, with a warning if it falls short."""
    chain, miss = cloud_chain(process, cloud, mesh)
    if miss is not None:
        warn(shortfall(process, chain.n_states, reduction, miss), MomentWarning)
    return chain
