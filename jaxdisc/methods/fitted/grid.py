"""`Fitted`, the kind of grid behind `grid="fitted"`: its checks, the steps of a fit, and the chain on a pin."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxdisc.base import thresholds
from jaxdisc.base.checks import is_traced, whole
from jaxdisc.base.limits import block_elements, require_room
from jaxdisc.base.linalg import by_precision, dot, solve
from jaxdisc.base.programs import on_host, program
from jaxdisc.base.progress import progress_bar
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import Layout, checked_mesh
from jaxdisc.methods.fitted import moved
from jaxdisc.methods.fitted.descent import descended, law_of
from jaxdisc.methods.fitted.exact import Pair, corrected, standardized
from jaxdisc.methods.fitted.motion import (
    ANNOUNCED,
    FAMILIES,
    Form,
    Whitened,
    form_of,
    has_forecasts,
    inside,
    motion_of,
    whitened,
)
from jaxdisc.methods.fitted.payoffs import SINGLE, Payoffs, expected_features, valued
from jaxdisc.methods.fitted.start import first_chain
from jaxdisc.methods.maxent.reduction import MOST_DIMENSIONS, leading_directions
from jaxdisc.methods.maxent.scattered import ScatteredGrid
from jaxdisc.processes.ar import AR
from jaxdisc.processes.ar1 import AR1
from jaxdisc.processes.forecasts import forecast_names
from jaxdisc.processes.markov import MarkovProcess
from jaxdisc.processes.simulated import SimulatedProcess
from jaxdisc.processes.var import VAR

# The matrix is dense, and a step of the descent solves linear systems in it.
MOST_STATES = thresholds.DENSE
# A VAR with lags keeps at most this many dimensions, unless it has more variables.
_MOST_KEPT = 8
# Each round of the descent begins by asking the simulator again at the nodes. These are its share of the evaluations,
# and the stride of its nodes. In the last they stay still, so what the simulator said remains true to the end.
_ROUNDS = ((0.27, 1.0), (0.27, 1.0), (0.27, 1.0), (0.13, 0.5), (0.06, 0.0))
# The autocovariance is made exact if that raises the loss by less than this share.
_FREE = 0.1
# A pin needs this many states to the power of its dimensions. With fewer, its rows cannot follow a change in their
# means: on 100 states in six dimensions, a bond's derivative was a quarter off.
_PER_DIMENSION = 3


def fewest_states(size: int) -> int:
    """The fewest nodes that a state of this many dimensions may have."""
    return 3 * size + 2


# --- The fit ---


class _Fit(NamedTuple):
    """A fitted chain in whitened coordinates, with the form and the directions that give it its meaning."""

    form: Form
    directions: Array | None
    nodes: Array
    matrix: Array


def _checked_count(max_states: int, size: int) -> int:
    """The number of states, for a state of this many dimensions."""
    reason = f" for a fitted chain in {size} dimensions" if size > 1 else " for a fitted chain"
    count = whole("max_states", max_states, fewest_states(size), reason)
    if count > MOST_STATES:
        raise ValueError(
            f"max_states={count} is past the limit of {MOST_STATES:,} for a fitted chain, whose matrix is dense: "
            "lower it. With more states, a tensor grid or a cloud does better, where the process has one."
        )
    # The descent holds about thirty matrices in float32, of which `require_room` allows for a few.
    require_room(
        count, 48 * count**2, "max_states", lambda room: f"{math.isqrt(int(room / 48)):,} states would fit."
    )
    return count


def _descent(
    form: Form, process: MarkovProcess, directions: Array | None, count: int
) -> tuple[Payoffs, Array, Array]:
    """The payoffs, and the nodes and the matrix that the descent ends on."""
    # More nodes take more steps to settle, but past 300 the cost of a step is what counts.
    evaluations = min(float(np.interp(count, [100, 300], [600, 900])), 15_600 / math.sqrt(count))
    with progress_bar(len(_ROUNDS) + 1, "fitting the chain") as report:
        payoffs, sample = valued(form, process, directions)
        nodes, matrix = first_chain(form, count, process, directions, payoffs, sample)
        for done, (share, stride) in enumerate(_ROUNDS, 1):
            expected = expected_features(form, process, directions, payoffs.waves, nodes)
            if not all(np.isfinite(x).all() for x in jax.device_get((expected, payoffs.lasting))):
                raise ValueError(
                    "The simulator gives NaN or infinity at a state between those that the process visits: make it "
                    "defined wherever each variable is inside its own range."
                )
            report(done, "")
            effort = np.int32(share * evaluations), np.float32(stride)
            nodes, matrix, _ = jax.block_until_ready(descended(payoffs, nodes, matrix, expected, *effort))
        report(len(_ROUNDS) + 1, "")
    return payoffs, nodes, matrix


@program(static=1)
def _corrections(
    form: Form, process: MarkovProcess, directions: Array, bounds: Array, nodes: Array, matrix: Array
) -> tuple[Pair, Pair, Array]:
    """`corrected`, for the process's own autocovariance."""
    system = whitened(motion_of(process, directions), form)
    autocov = dot(system.to_white[: form.observed], system.motion.autocov, system.to_white.T)
    return corrected(nodes, matrix, system.root, bounds.astype(autocov.dtype), autocov)


def _planned(process: MarkovProcess, max_states: int) -> tuple[Any, Form, Any, int]:
    """A concrete process, with its sample if it is simulated, and then its form, directions and number of states."""
    Fitted.require(process)
    process.check()
    if isinstance(process, SimulatedProcess):
        process = process.system()
    directions = None
    if has_forecasts(process):
        directions = on_host(leading_directions, jax.device_get(process), _MOST_KEPT)
    form = form_of(process, directions)
    if not form.observed:
        raise ValueError(
            "The process does not move, so there is nothing to fit: use jd.Chain.from_matrix([[1]], [x])."
        )
    return process, form, directions, _checked_count(max_states, len(form.kept))


def _require_pinnable(process: MarkovProcess, form: Form, count: int) -> None:
    """Refuse a pin whose derivatives could not be trusted."""
    size = len(form.kept)
    needed = _PER_DIMENSION**size
    if size < len(process.axes):
        cause = f"it would span only {size} of the state's {len(process.axes)} dimensions, and never feel the others"
        remedy = "Pin it at parameters that move them all, or use fewer variables or lags."
    elif count < needed:
        cause = f"{count:,} states are too few for its rows to follow the parameters in {size} dimensions"
        remedy = (
            f"Pass max_states={needed} or more." if needed <= MOST_STATES else "Use fewer variables or lags."
        )
    else:
        return
    cloud = 'For a Gaussian VAR, you can pin a cloud instead: jd.fit_grid(process, grid="cloud").'
    raise ValueError(f"This fitted chain cannot be pinned, since {cause}. {remedy} {cloud}")


def _fit(process: MarkovProcess, form: Form, directions: Array | None, count: int) -> _Fit:
    """The fit to a concrete process."""
    payoffs, nodes, matrix = _descent(form, process, directions, count)

    def loss(nodes: Array | np.ndarray, matrix: Array | np.ndarray) -> float:
        nodes, matrix = (np.asarray(x, SINGLE) for x in (nodes, matrix))
        expected = expected_features(form, process, directions, payoffs.waves, nodes)
        return float(descended(payoffs, nodes, matrix, expected, np.int32(1), np.float32(0))[2])

    plain, with_tilt, error = jax.device_get(
        _corrections(form, process, directions, payoffs.bounds, nodes, matrix)
    )
    is_free = (
        error < by_precision(error, 1e-10, 1e-4) and loss(*with_tilt) < (1 + _FREE) * loss(*plain) + 1e-6
    )
    nodes, matrix = with_tilt if is_free else plain
    # The states go in order of the first variable.
    order = np.argsort(nodes[:, 0], kind="stable")
    return _Fit(form, directions, nodes[order], matrix[np.ix_(order, order)])


# --- From whitened nodes to a chain ---


def _chain(process: Any, system: Whitened, nodes: Array, matrix: Array, mesh: Mesh | None) -> Chain:
    """The chain in the user's units. An invalid process makes it NaN."""
    poison = jnp.where(process.valid() & jnp.isfinite(nodes).all(), 1, jnp.nan).astype(nodes.dtype)
    states = poison * system.motion.columns(system.state(nodes))
    is_scalar = isinstance(process, AR1 | AR) and process.system().scalar
    if is_scalar or (isinstance(process, SimulatedProcess) and not process.start.ndim):
        states = states[:, 0]
    labels: dict[str, Any] = {"names": process.names, "auxiliary": process.system()._auxiliary}
    if has_forecasts(process):
        lags, size, _ = process.coefs.shape
        labels |= {"names": forecast_names(process.variables, size, lags), "announced": ANNOUNCED}
    layout = Layout.of((len(nodes),), mesh)
    arrays = (poison * matrix, states, jnp.zeros(len(nodes), jnp.int32))
    matrix, states, matched = (layout.place(layout.pad(x), True) for x in arrays)
    return Chain(layout, (matrix,), states, matched, "fitted", **labels)


@program(static=2)
def _fresh_chain(
    form: Form, mesh: Mesh | None, process: MarkovProcess, directions: Array, nodes: Array, matrix: Array
) -> Chain:
    return _chain(process, whitened(motion_of(process, directions), form), nodes, matrix, mesh)


@program(static=2)
def _anchored(
    form: Form, block: int, process: MarkovProcess, directions: Array, nodes: Array, matrix: Array
) -> moved.Anchor:
    return moved.anchor_of(whitened(motion_of(process, directions), form), nodes, matrix, block)


@program(static=2)
def _pinned_chain(
    mesh: Mesh | None, block: int, process: MarkovProcess, grid: "Fitted"
) -> tuple[Chain, Array]:
    """The chain on a pin, and the averages of its rows' signs of strain."""
    nodes, priors, anchor = jax.tree.map(
        lambda x: x.astype(process.dtype), (grid._nodes, grid._matrix, grid._anchor)
    )
    system = moved.following(motion_of(process, grid._directions), grid._form, anchor)
    bounds = system.bounds()
    inverse = solve(system.root, jnp.eye(len(system.root), dtype=nodes.dtype))
    nodes = inside(nodes, system.root, inverse, bounds)
    matrix, signs = moved.moved_rows(system, anchor, nodes, priors, block)
    law = law_of(matrix)
    chain = _chain(process, system, standardized(nodes, law, system.root, bounds), matrix, mesh)
    return chain, dot(law, signs)


def _kind_of(process: MarkovProcess) -> tuple[Any, ...]:
    """What must be the same in a process and the one that a grid was pinned to."""
    family = next(kind for kind in FAMILIES if isinstance(process, kind))
    return family.__name__, len(process.axes), has_forecasts(process), getattr(process, "shocks", None)


class Fitted(ScatteredGrid):
    """A pinned fitted chain."""

    data = ("_directions", "_nodes", "_matrix", "_anchor")
    static = ("shape", "_form", "_kind", "_structure")
    name = "fitted"
    noun = "a fitted chain"
    default_states = 200

    def __init__(self, process: MarkovProcess, fit: _Fit, anchor: moved.Anchor) -> None:
        self.shape = (len(fit.nodes),)
        self._form, self._directions, self._nodes, self._matrix = fit
        self._anchor = anchor
        self._kind = _kind_of(process)
        self._structure = None

    def __repr__(self) -> str:
        return f"Grid(fitted, {self.shape[0]:,} states in {len(self._form.kept)} dimensions)"

    @classmethod
    def obstacle(cls, process: MarkovProcess) -> str | None:
        if not isinstance(process, FAMILIES):
            return (
                "takes a VAR, AR1, AR, ARMA, StochasticVolatility or SimulatedProcess, and this process is a "
                f"{type(process).__name__}: leave grid out, or write one period of it as a jd.SimulatedProcess."
            )
        size = len(process.cov) if isinstance(process, VAR) else len(process.axes)
        if size > MOST_DIMENSIONS:
            return f"takes a state of at most {MOST_DIMENSIONS} variables, and this has {size}: keep fewer."
        return None

    @classmethod
    def takes(cls, process: MarkovProcess, count: int) -> bool:
        """Whether a process is sure to have a fitted chain of this many states."""
        return not cls.obstacle(process) and fewest_states(len(process.axes)) <= count <= MOST_STATES

    @classmethod
    def fresh_chain(
        cls, process: MarkovProcess, max_states: int, mesh: Mesh | None
    ) -> tuple[Chain, str | None]:
        process, form, directions, count = _planned(process, max_states)
        _, *fit = _fit(process, form, directions, count)
        return _fresh_chain(form, checked_mesh(mesh), process, *fit), _unweighed(process)

    @classmethod
    def pinned(cls, process: MarkovProcess, max_states: int) -> tuple[Any, str | None]:
        process, form, directions, count = _planned(process, max_states)
        _require_pinnable(process, form, count)
        fit = _fit(process, form, directions, count)
        return cls(process, fit, _anchored(form, block_elements(), process, *fit[1:])), _unweighed(process)

    def chain(self, process: MarkovProcess, mesh: Mesh | None) -> tuple[Chain, str | None]:
        self.require(process)
        if _kind_of(process) != self._kind:
            raise ValueError(
                f"grid={self!r} was fitted to another kind of process: call jd.fit_grid on this one."
            )
        chain, signs = _pinned_chain(checked_mesh(mesh), block_elements(), process, self)
        if is_traced(signs):
            return chain, None
        if not np.isfinite(jax.device_get(chain._states)).all():
            process.check()
            raise ValueError(
                "The pinned chain is NaN, since a variable no longer moves by itself, or the simulator is not defined "
                "at a node: call jd.fit_grid on this process."
            )
        cause = moved.strain(signs)
        return chain, cause and (
            f"The process is far from where the fitted chain was pinned, and {cause}. To mend it, call jd.fit_grid on "
            "this process."
        )


def _unweighed(process: MarkovProcess) -> str | None:
    """The warning for a simulated process whose moments the simulation cannot settle."""
    if not isinstance(process, SimulatedProcess) or process.long_run().is_weighed:
        return None
    return (
        "A variance of this process is infinite, or depends on events too rare to simulate, so the chain has only the "
        "mean and covariance of a sample. To mend it, state a variable with a heavy tail, such as a variance, in logs."
    )
