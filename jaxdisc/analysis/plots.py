"""Pictures of chains: the transition matrix, the stationary law, the grid, and the errors of several methods.

Each function draws on the Matplotlib axes that it is given, or on new ones, and returns them, so that it can be one
panel of the user's own figure. Matplotlib is optional, and is imported only when something is drawn.

The shared helpers come first. Then each public function has a section, which ends with that function.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxdisc.analysis.accuracy import Comparison
from jaxdisc.base.checks import is_sequence, whole
from jaxdisc.base.files import optional
from jaxdisc.base.linalg import by_precision
from jaxdisc.chain.chain import Chain, require_one_chain
from jaxdisc.chain.given import column_of
from jaxdisc.methods.maxent.truth import REFERENCE_POINTS, reference_chain
from jaxdisc.processes.linear import is_gaussian
from jaxdisc.processes.markov import MarkovProcess, require_process
from jaxdisc.processes.simulated import SimulatedProcess

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BLUE = "#3b75af"
_LIGHT_BLUE = "#9dc3e6"
_ORANGE = "#d9541e"
# Errors below this are rounding, and are drawn at this value.
_FLOOR = 1e-16
# Past this many states, single moves cannot be seen, and the matrix is drawn for this many groups of states.
_MOST_DRAWN, _GROUPS = 300, 25
# Rows that fell short are marked only where they hold at least this share of the mass of an average state.
_VISIBLE = 0.1
# A histogram has at most this many bins.
_BINS = 25


# --- Shared helpers ---


def _axes(ax: "Axes | None") -> "Axes":
    """The given axes, or those of a new figure."""
    if ax is None:
        _, ax = optional("matplotlib.pyplot", "Plotting").subplots(layout="constrained")
    return ax


def _escaped(text: str) -> str:
    """Text whose dollar signs Matplotlib will not read as the start of a formula."""
    return text.replace("$", r"\$")


def _variable(chain: Chain, variable: int | str) -> tuple[np.ndarray, str]:
    """A variable's value in each state, and its name as a label."""
    states = np.asarray(chain.states).reshape(chain.n_states, -1)
    column, _ = column_of(chain, variable)
    if chain.names:
        name = chain.names[column]
    elif states.shape[1] > 1:
        name = f"x{column + 1}"
    else:
        name = "state"
    return states[:, column], _escaped(name)


def _legend_below(ax: "Axes") -> Any:
    spacing = {"columnspacing": 0.8, "handletextpad": 0.3, "fontsize": "small"}
    return ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=3, frameon=False, **spacing)


# --- The transition matrix ---


def _pooled_matrix(chain: Chain, variable: int | str) -> np.ndarray:
    """The matrix between equally likely groups of states, in the order of one variable."""
    values, law = _variable(chain, variable)[0], np.asarray(chain.stationary(), float)
    order = values.argsort(kind="stable")
    # Each state covers a stretch of the stationary percentiles, and is shared among the groups that it overlaps.
    ends = np.empty_like(law)
    ends[order] = np.cumsum(law[order])
    edges = np.linspace(0, 1, _GROUPS + 1)[None]
    shares = np.diff(np.clip((edges - (ends - law)[:, None]) / np.maximum(law, 1e-300)[:, None], 0, 1))
    return _GROUPS * (shares * law[:, None]).T @ np.asarray(chain.expect(shares.astype(chain.dtype)))


def plot_transition(
    chain: Chain, *, age: int | None = None, variable: int | str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The transition matrix as a heat map, on a square-root scale that keeps rare moves visible.

    In a chain of over 300 states and several variables, the states are pooled by the percentile of one variable.

    Args:
        chain: One chain, not a batch of them.
        age: For a life cycle, the matrix from this age to the next is drawn. The default is the middle of life.
        variable: The variable to pool by, by name or by number. The default is the most persistent one.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    require_one_chain(chain, "A plot")
    title = f"Transitions: {chain.method}"
    unit = "state"
    is_large = chain.n_states > _MOST_DRAWN and (chain.states.size > chain.n_states or chain._is_scattered)
    extent = None
    if age is None and chain._layout.age is None and (is_large or variable is not None):
        if variable is None:
            persistence = np.diag(np.atleast_2d(chain.autocov(1))) / np.diag(np.atleast_2d(chain.cov())).clip(
                1e-300
            )
            variable = int(persistence.argmax())
        matrix, extent = _pooled_matrix(chain, variable), (0, 100, 100, 0)
        unit = f"percentile of {_variable(chain, variable)[1]}"
    elif age is None and chain._layout.age is None:
        matrix = np.asarray(chain.P)
    else:
        matrices = np.asarray(chain.by_age().P)
        if age is None:
            age = len(matrices) // 2
        age = whole("age", age, 0)
        if age >= len(matrices):
            raise ValueError(f"age={age} has no next age: pass 0 to {len(matrices) - 1}.")
        matrix = matrices[age]
        title += f", age {age} to {age + 1}"

    ax = _axes(ax)
    colors = optional("matplotlib.colors", "Plotting")
    image = ax.imshow(matrix, cmap="Blues", norm=colors.PowerNorm(0.5, vmin=0), extent=extent)
    ax.figure.colorbar(image, ax=ax, label="probability")
    ax.set(xlabel=f"next {unit}", ylabel=f"current {unit}", title=title)
    ax.locator_params(integer=True)
    return ax


# --- The stationary law ---


def _draw_profile(
    ax: "Axes", mean: ArrayLike, variance: ArrayLike, style: str, color: str, label: str
) -> None:
    """Three lines over age: the mean, and two standard deviations to each side of it."""
    lines = np.asarray(mean)[:, None] + np.sqrt(np.asarray(variance))[:, None] * [-2, 0, 2]
    first_line, *_ = ax.plot(lines, style, color=color, linewidth=1.2)
    first_line.set_label(label)


def _plot_by_age(chain: Chain, process: Any, variable: int, ax: Any) -> "Axes":
    """A life cycle's law at each age as discs, under the chain's profile and the true one."""
    values, name = _variable(chain, variable)
    life = chain.with_states(values).by_age(matrices=False)
    n_ages, states_per_age = life.mass.shape

    # States that share an age and a value make one disc.
    ages = np.arange(n_ages).repeat(states_per_age)
    pairs = np.column_stack([ages, np.ravel(life.states)])
    points, point_of_state = np.unique(pairs, axis=0, return_inverse=True)
    mass = np.bincount(point_of_state.ravel(), np.ravel(life.mass))
    largest_disc = min(300, 100_000 / n_ages**2)
    sizes = largest_disc * np.minimum(mass / np.quantile(mass, 0.95), 1)
    ax.scatter(*points.T, s=sizes, color=_BLUE, alpha=0.55, linewidths=0, label="mass")

    _draw_profile(ax, life.mean, life.variance, "-", _BLUE, "mean ± 2 sd")
    if hasattr(process, "profile"):
        mean, flat_cov = (np.reshape(x, (n_ages, -1)) for x in process.profile())
        size = mean.shape[1]
        if variable < size:
            diagonal_entry = variable * (size + 1)
            _draw_profile(ax, mean[:, variable], flat_cov[:, diagonal_entry], "--", _ORANGE, "true")
    ax.set(xlabel="age", ylabel=name, title=f"A cohort by age: {chain.method}")
    _legend_below(ax).legend_handles[0].set_sizes([40])
    return ax


def _cell_widths(points: np.ndarray) -> np.ndarray:
    """The width of the cell around each of some sorted points, which turns its mass into a density."""
    return np.gradient(points) if len(points) > 1 else np.ones(1)


def _smoothed_histogram(
    values: np.ndarray, law: np.ndarray, longest_axis: int
) -> tuple[np.ndarray, np.ndarray]:
    """The edges and the masses of even bins, for a rotated grid or a cloud, where every state has its own value."""
    visible = values[law > 1e-6 * law.max()]
    edges = np.histogram_bin_edges(visible, min(longest_axis, _BINS))

    # Each state's mass is spread over a bin or the widest central gap, so that bins do not beat against the nodes.
    central = np.sort(values[law > 0.1 * law.max()])
    widest_gap = np.diff(central).max(initial=0)
    width = max(edges[1] - edges[0], np.ptp(values) / longest_axis, widest_gap) or 1

    # To spread it, we average the distribution function at the edges over shifts across that width.
    order = np.argsort(values)
    cumulative = np.append(0, np.cumsum(law[order]))
    shifts = width * np.linspace(-0.5, 0.5, 32)[:, None]
    below_edges = cumulative[np.searchsorted(values[order], edges + shifts)].mean(0)
    return edges, np.diff(below_edges)


def _histogram(chain: Chain, values: np.ndarray, law: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The edges and the masses of one variable's bars. If it takes few values, each of them has its own bar."""
    # Values that differ only by rounding are one, as on a grid for each variable.
    scaled: np.ndarray = (values - values.min()) / (np.ptp(values) or 1)
    rounded = scaled.round(int(by_precision(values, 9, 4)))
    _, first, point_of_state = np.unique(rounded, return_index=True, return_inverse=True)
    points = values[first]
    if chain._is_scattered:
        has_few_values = len(points) <= min(_BINS, chain.n_states / 2)
    else:
        has_axis_per_variable = len(chain.shape) > 1 or chain.states.ndim == 1
        has_few_values = len(points) <= (
            max(chain.shape) if has_axis_per_variable else min(_BINS, chain.n_states / 2)
        )
    if not has_few_values:
        return _smoothed_histogram(values, law, max(chain.shape))
    widths = _cell_widths(points)
    edges = np.concatenate([points[:1], points[1:] + points[:-1], points[-1:]]) / 2
    # The inner edges are midpoints, and the outer two lie half a cell beyond the ends.
    edges[[0, -1]] = points[[0, -1]] + widths[[0, -1]] * [-0.5, 0.5]
    return edges, np.bincount(point_of_state, law)


def _draw_true_density(ax: "Axes", process: MarkovProcess, variable: int, low: float, high: float) -> None:
    """The process's stationary density, if there is one to draw, over bars that reach from `low` to `high`."""
    truth = process.population() if is_gaussian(process) else None
    if truth:
        mean = float(truth.mean[variable])
        std = float(truth.cov[variable, variable]) ** 0.5
        x = np.linspace(min(low, mean - 3.5 * std), max(high, mean + 3.5 * std), 400)
        if std:
            density = np.exp(-(((x - mean) / std) ** 2) / 2) / (std * np.sqrt(2 * np.pi))
            ax.plot(x, density, color=_ORANGE, label="true")
    elif isinstance(process, SimulatedProcess):
        points, weights, *_ = jax.device_get(process.long_run())
        mass, edges = np.histogram(points[:, variable], _BINS, (low, high), weights=weights)
        ax.plot((edges[1:] + edges[:-1]) / 2, mass / np.diff(edges), color=_ORANGE, label="true (simulated)")
    elif len(process.axes) == 1:
        fine = reference_chain(process)
        x = np.asarray(fine.states).reshape(-1)
        shown = (x >= low) & (x <= high)
        density = np.asarray(fine.stationary()) / _cell_widths(x)
        ax.plot(x[shown], density[shown], color=_ORANGE, label=f"true ({REFERENCE_POINTS} points)")


def plot_stationary(
    chain: Chain, process: MarkovProcess | None = None, *, variable: int | str = 0, ax: Any = None
) -> "Axes":
    """One variable's stationary law as a density, against the true one if `process` is given.

    The true density is the normal one for a Gaussian process, a histogram for a simulated one, and that of a fine
    chain for any other scalar process. For the rest there is none to draw. A life cycle is drawn age by age.

    Args:
        chain: One chain, not a batch of them.
        process: The process that the chain was made from. Without it, only the chain is drawn.
        variable: The variable to draw, by name or by number, counted from 0.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    require_one_chain(chain, "A plot")
    variable, _ = column_of(chain, variable)
    if process is not None and variable >= len(require_process(process).axes):
        process = None  # The chain has more variables than the process, as a product does.
    ax = _axes(ax)
    if chain._layout.age is not None and variable != chain._age:
        return _plot_by_age(chain, process, variable, ax)

    values, name = _variable(chain, variable)
    edges, mass = _histogram(chain, values, np.asarray(chain.stationary()))
    widths = np.diff(edges)
    style = {"color": _BLUE, "alpha": 0.55, "edgecolor": "white", "label": chain.method}
    ax.bar(edges[:-1], mass / widths, widths, align="edge", **style)
    if process is not None:
        _draw_true_density(ax, process, variable, edges[0], edges[-1])
    ax.set(xlabel=name, ylabel="density", title="Stationary law")
    ax.legend(frameon=False)
    return ax


# --- The grid ---


def plot_grid(chain: Chain, *, variables: Sequence[int | str] = (0, 1), ax: Any = None) -> "Axes":
    """The states in the plane of two variables. A disc's area is its mass; crosses mark rows that fell short.

    Rows with next to no mass get no cross, but count in the legend. A chain with one variable is drawn against its
    mass.

    Args:
        chain: One chain, not a batch of them.
        variables: The variables on the horizontal and the vertical axis, by name or by number, counted from 0.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    if not is_sequence(variables) or len(variables) != 2:
        raise ValueError(
            f"variables={variables!r} is not a pair: pass two, or use jd.plot_stationary for one."
        )
    require_one_chain(chain, "A plot")
    law = np.asarray(chain.stationary())
    short = np.asarray(chain.matched) < chain.moments
    against_mass = chain.states.size == chain.n_states and tuple(variables) == (0, 1)
    if against_mass:
        x, x_name = _variable(chain, 0)
        y, y_name = law, "probability"
    else:
        (x, x_name), (y, y_name) = [_variable(chain, variable) for variable in variables]
    ax = _axes(ax)
    if against_mass:
        ax.vlines(x, 0, law, color="0.8", zorder=0)
        ax.margins(y=0.12)

    if chain.n_states > 2000 or not chain._storage.has_axes:
        # Many marks share a fixed amount of ink, so that they do not merge into one blot.
        sizes = min(15_000, 600 / law.max()) * law
        shrink = min(2000 / chain.n_states, 1)
    else:
        sizes = min(600, 25_000 / chain.n_states) * law / law.max()
        shrink = 1.0
    marks = {"linewidths": 0, "rasterized": shrink < 1}
    gray = "0.6" if shrink == 1 else "0.8"
    ax.scatter(x, y, s=3 * shrink**0.5, color=gray, label="state", **marks)
    ax.scatter(x, y, s=sizes, color=_BLUE, alpha=0.6, label="stationary mass", **marks)
    if short.any():
        label = f"fell short ({100 * law[short].sum():.3g}% of the mass)"
        short &= law >= _VISIBLE / chain.n_states
        crosses = {"marker": "x", "s": 16 * shrink**0.5, "linewidths": 0.9 * shrink**0.25}
        ax.scatter(x[short], y[short], color=_ORANGE, label=label, **crosses)
    ax.set(xlabel=x_name, ylabel=y_name, title=f"Grid: {chain.method}")
    # In the legend, the dot, the disc and the cross keep one size whatever the chain.
    for handle, size in zip(_legend_below(ax).legend_handles, (3, 40, 16), strict=False):
        handle.set_sizes([size])
    return ax


# --- The errors of several methods ---


def plot_errors(comparison: Comparison, *, ax: "Axes | None" = None) -> "Axes":
    """The errors of each method in a result of `jd.compare`, on a log scale.

    Each method has a bar for the covariance, the autocovariance, the conditional variance and the distribution.

    Args:
        comparison: The result of `jd.compare`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    if not isinstance(comparison, Comparison):
        raise TypeError(f"comparison={comparison!r} is not a comparison: pass jd.compare(process, n).")
    ax = _axes(ax)
    reports = [entry.accuracy for entry in comparison.entries.values()]
    series = [
        ("covariance", _BLUE, lambda report: report.cov_error),
        ("autocovariance", _LIGHT_BLUE, lambda report: report.autocov_error),
        ("conditional variance", _ORANGE, lambda report: report.conditional_variance.weighted),
        ("distribution", "0.25", lambda report: report.distribution_error),
    ]
    rows = np.arange(len(reports))
    height = 0.21
    for k, (label, color, error_of) in enumerate(series):
        errors = [np.nan if report is None else max(float(error_of(report)), _FLOOR) for report in reports]
        offset = height * (k - 1.5)  # The four bars are centered on their method's row.
        ax.barh(rows + offset, np.array(errors), height, color=color, label=label)

    labels = [f"{label} (failed)" if entry.note else label for label, entry in comparison.entries.items()]
    ax.set_yticks(rows, [_escaped(label) for label in labels])
    ax.set(xscale="log", xlim=(_FLOOR / 3, None), ylim=(len(reports) - 0.4, -0.6))
    ax.set(xlabel="relative error", title=comparison.title)
    _legend_below(ax)
    return ax
