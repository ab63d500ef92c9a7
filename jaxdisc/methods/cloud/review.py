"""What a cloud takes and how much memory it needs, and the wording of the warnings about one that falls short."""

import jax
from jax.sharding import Mesh

from jaxdisc.base.checks import is_traced
from jaxdisc.base.errors import MomentWarning, is_ignored
from jaxdisc.base.limits import limits
from jaxdisc.base.programs import on_host
from jaxdisc.chain.layout import Layout, checked_mesh
from jaxdisc.methods.cloud.placing import most_successors
from jaxdisc.methods.cloud.rows import Misses
from jaxdisc.methods.maxent.reduction import MOST_DIMENSIONS, Reduction, reduce
from jaxdisc.processes.markov import MarkovProcess
from jaxdisc.processes.var import VAR

# The fewest states that a cloud may have, and the most that a warning proposes.
FEWEST_STATES = 256
_MOST_PROPOSED = 2**21
# A reduction forgets if it misses an autocorrelation, or the forecast of a long sum, by more than this.
_FORGETS = 0.02
# The feedback has stalled if it leaves this error in the shocks' covariance, and this much room prevents that.
_STALLS = 0.03
_AMPLE_ROOM = 3
# With that much room, rows whose variances are further off than this show a VAR that no cloud suits.
_ROUGH = 0.25


def cloud_obstacle(process: MarkovProcess) -> str | None:
    """Why a process can have no cloud, as the end of a sentence, or `None` if it can have one."""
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


def cloud_advice(process: MarkovProcess) -> str:
    """A sentence for a message about a tensor grid that is too small or too large, if a cloud could serve instead."""
    if not isinstance(process, VAR) or len(process.axes) <= 3:
        return ""
    if cause := cloud_obstacle(process):
        return f" A point cloud {cause}" if len(process.cov) > MOST_DIMENSIONS else ""
    has_lags = len(process.axes) > len(process.cov)
    columns = ", whose states hold forecasts in place of the lags" if has_lags else ""
    return f' For a VAR of this size, call jd.maxent(process, grid="cloud"){columns}.'


def cloud_bytes(process: MarkovProcess, n_states: int, mesh: Mesh | None = None) -> float:
    """What counts against the limit on each device: twice a cloud's size, as its peak is twice a tensor grid's."""
    width = process.dtype.itemsize
    # A successor is a probability and an index of four bytes.
    per_state = most_successors(n_states) * (width + 4) + len(process.axes) * width
    devices = Layout.of((n_states,), checked_mesh(mesh)).devices
    return 2 * n_states * per_state / devices


def reduced(process: VAR, n_states: int) -> Reduction:
    """`reduce`, run on the host."""
    return on_host(reduce, jax.device_get(process), n_states)


def _forgets(reduction: Reduction) -> bool:
    """Whether the dropped directions cost enough to warn about."""
    return max(reduction.forgotten, reduction.drift) > _FORGETS


def cloud_shortfall(
    process: VAR, n_states: int, reduction: Reduction | None, misses: Misses | None = None
) -> str | None:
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
    miss = misses.average if misses else 0
    stalled = miss > _STALLS
    if stalled:
        faults.append(f"the feedback on its rows stalled, with the shocks' covariance {miss:.0%} off")
    is_rough = misses is not None and misses.by_row > _ROUGH
    if not (faults or is_rough) or is_ignored(MomentWarning):
        return None
    # A pin may stall only because the VAR has moved away from it.
    is_unsuited = reduction is not None if stalled else is_rough
    if misses and is_unsuited and (reduction or reduced(process, n_states)).room >= _AMPLE_ROOM:
        # The points are dense enough on the whole, but not in one direction, where more of them gain little.
        cause = faults[-1] if stalled else f"its rows' conditional variances are {misses.by_row:.0%} off"
        return (
            f"A cloud does not suit this VAR: {cause}. Some combination of its variables moves very little in a "
            "period, beside its own spread. To mend it, leave grid out, since a tensor grid turns to that combination."
        )
    if not faults:
        return None

    # We double the states until the faults would be gone. That is known in closed form, so nothing is built.
    needed_room = _AMPLE_ROOM if stalled else 1
    remedy = "No cloud that fits in memory mends that, so use fewer variables or lags."
    size = 2 * n_states
    while size <= _MOST_PROPOSED and cloud_bytes(process, size) <= limits.chain_bytes:
        larger = reduced(process, size)
        if larger.room >= needed_room and not _forgets(larger):
            remedy = f'To mend it, call jd.maxent(process, grid="cloud", max_states={size}).'
            break
        size *= 2
    return f"A cloud of {n_states:,} states is too small for this VAR: {'; '.join(faults)}. {remedy}"


def unfelt_lags(process: VAR, reduction: Reduction) -> str | None:
    """The warning for a pin that drops directions only because the last lag is zero or singular there."""
    size, kept = len(process.axes), len(reduction.directions)
    if kept == size or (kept > len(process.cov) and reduction.forgotten > 1e-6):
        return None
    return (
        f"The cloud keeps {kept} of the {size} dimensions, since at these parameters the lags add little to the "
        "forecasts. Its derivatives in the lags' coefficients are then wrong. To mend it, pin it where they "
        "are not zero."
    )


def outgrown(before: Reduction, now: Reduction, has_moved: bool, misses: Misses) -> str | None:
    """The warning for a pin that no longer suits a VAR, given its reduction at the pin and now."""
    forgot, room = max(before.forgotten, before.drift), before.room
    forgets = max(now.forgotten, now.drift)
    if forgets > _FORGETS + 1.5 * forgot:
        cause = (
            f"the directions that it drops now move an autocorrelation or a long forecast by {forgets:.2g}"
        )
    elif has_moved and misses.by_row > 0.1 + 0.5 / room:
        cause = f"its rows' conditional variances are {misses.by_row:.0%} off"
    else:
        return None
    return f"The VAR is far from where the cloud was pinned, and {cause}. To mend it, call jd.fit_grid on this process."
