"""Pictures of chains. Each function draws on the Matplotlib axes that it is given, or on new ones, and returns them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdisc.analysis.accuracy import Comparison
from jaxdisc.base.checks import is_sequence, one_of, whole
from jaxdisc.base.files import optional
from jaxdisc.chain.chain import Chain, require_one_chain
from jaxdisc.methods.maxent.build import REFERENCE_POINTS, reference_chain
from jaxdisc.processes.linear import is_gaussian
from jaxdisc.processes.markov import MarkovProcess, require_process

_BLUE, _ORANGE = "#3b75af", "#d9541e"
# Errors below this are rounding, and are drawn at this value.
_FLOOR = 1e-16
# A sparse chain's matrix is drawn for at most this many groups of states, and a histogram has at most this many bins.
_GROUPS, _BINS = 100, 25


def _axes(ax: Any) -> Any:
    return (
        ax if ax is not None else optional("matplotlib.pyplot", "Plotting").subplots(layout="constrained")[1]
    )


def _column(chain: Chain, variable: int | str) -> int:
    """The column of the states that a number or a name stands for."""
    if isinstance(variable, str) and chain.names:
        return chain.names.index(one_of("variable", variable, chain.names))
    if whole("variable", variable, 0) >= (count := chain.states.size // chain.n_states):
        raise ValueError(f"variable={variable} does not exist: the chain has {count}, counted from 0.")
    return int(variable)


def _variable(chain: Chain, variable: int | str) -> tuple[np.ndarray, str]:
    states, index = np.asarray(chain.states).reshape(chain.n_states, -1), _column(chain, variable)
    name = chain.names[index] if chain.names else f"x{index + 1}" if states.shape[1] > 1 else "state"
    return states[:, index], name.replace("$", r"\$")


def _legend_below(ax: Any) -> Any:
    spacing = {"columnspacing": 0.8, "handletextpad": 0.3, "fontsize": "small"}
    return ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=3, frameon=False, **spacing)


def _cell_widths(points: np.ndarray) -> np.ndarray:
    return np.gradient(points) if len(points) > 1 else np.ones(1)


def _grouped(chain: Chain) -> np.ndarray:
    """A sparse chain's matrix between equally large groups of states, in the order of the first variable."""
    chances, successors = (np.asarray(chain._layout.gather(x)) for x in chain.factors)
    group = _variable(chain, 0)[0].argsort(kind="stable").argsort() * _GROUPS // chain.n_states
    return np.array(
        [
            np.bincount(group[successors[rows]].ravel(), chances[rows].ravel(), _GROUPS) / rows.sum()
            for rows in group == np.arange(_GROUPS)[:, None]
        ]
    )


def plot_transition(chain: Chain, *, age: int | None = None, ax: Any = None) -> Any:
    """The transition matrix as a heat map, on a square-root scale that keeps rare moves visible.

    For a life cycle it is the matrix from `age` to the next; the default is the middle of life. The states of a
    large cloud are pooled by the percentile of their first variable.
    """
    require_one_chain(chain, "A plot")
    title, unit = f"Transitions: {chain.method}", "state"
    if age is None and chain._layout.sparse and chain.n_states > _GROUPS:
        matrix, unit = _grouped(chain), f"state, by percentile of {_variable(chain, 0)[1]}"
    elif age is None and chain._layout.age is None:
        matrix = np.asarray(chain.P)
    else:
        moves = np.asarray(chain.by_age().P)
        if (age := whole("age", len(moves) // 2 if age is None else age, 0)) >= len(moves):
            raise ValueError(f"age={age} has no next age: pass 0 to {len(moves) - 1}.")
        matrix, title = moves[age], f"{title}, age {age} to {age + 1}"
    ax, colors = _axes(ax), optional("matplotlib.colors", "Plotting")
    image = ax.imshow(matrix, cmap="Blues", norm=colors.PowerNorm(0.5, vmin=0))
    ax.figure.colorbar(image, ax=ax, label="probability")
    ax.set(xlabel=f"next {unit}", ylabel=f"current {unit}", title=title)
    ax.locator_params(integer=True)
    return ax


def _plot_by_age(chain: Chain, process: Any, variable: int, ax: Any) -> Any:
    values, name = _variable(chain, variable)
    life = chain.with_states(values).by_age(matrices=False)
    every = np.arange(len(life.mass))
    pairs = np.column_stack([every.repeat(life.mass.shape[1]), np.ravel(life.states)])
    points, inverse = np.unique(pairs, axis=0, return_inverse=True)
    mass = np.bincount(inverse.ravel(), np.ravel(life.mass))
    sizes = min(300, 100_000 / len(every) ** 2) * np.minimum(mass / np.quantile(mass, 0.95), 1)
    ax.scatter(*points.T, s=sizes, color=_BLUE, alpha=0.55, linewidths=0, label="mass")
    profiles: list[tuple] = [(life.mean, life.variance, "-", _BLUE, "mean ± 2 sd")]
    if hasattr(process, "profile"):
        mean, cov = (np.reshape(x, (len(every), -1)) for x in process.profile())
        if variable < (size := mean.shape[1]):
            profiles.append((mean[:, variable], cov[:, variable * (size + 1)], "--", _ORANGE, "true"))
    for mean, variance, style, color, label in profiles:
        lines = np.asarray(mean)[:, None] + np.sqrt(np.asarray(variance))[:, None] * [-2, 0, 2]
        ax.plot(lines, style, color=color, linewidth=1.2)[0].set_label(label)
    ax.set(xlabel="age", ylabel=name, title=f"A cohort by age: {chain.method}")
    _legend_below(ax).legend_handles[0].set_sizes([40])
    return ax


def plot_stationary(
    chain: Chain, process: MarkovProcess | None = None, *, variable: int | str = 0, ax: Any = None
) -> Any:
    """One variable's stationary law as a density, against the true one if `process` is given.

    The true density is the normal one for a Gaussian process, and that of a fine chain for any other
    scalar process. For the rest there is none to draw. A life cycle is drawn age by age.
    `variable` is a number or a name.
    """
    require_one_chain(chain, "A plot")
    variable = _column(chain, variable)
    if process is not None and variable >= len(require_process(process).axes):
        process = None  # The chain has more variables than the process, as a product does.
    if chain._layout.age is not None and variable != chain._age:
        return _plot_by_age(chain, process, variable, _axes(ax))
    ax, (values, name), law = _axes(ax), _variable(chain, variable), np.asarray(chain.stationary())
    points, inverse = np.unique(values, return_inverse=True)
    on_axis = len(points) <= max(chain.shape) and (len(chain.shape) > 1 or chain.states.ndim == 1)
    if len(points) <= min(_BINS, chain.n_states / 2) if chain._layout.sparse else on_axis:
        edges = np.concatenate([points[:1], points[1:] + points[:-1], points[-1:]]) / 2
        edges[[0, -1]] = points[[0, -1]] + _cell_widths(points)[[0, -1]] * [-0.5, 0.5]
        mass = np.bincount(inverse, law)
    else:
        # On a rotated grid or a cloud, every state has its own value.
        seen = values[law > 1e-6 * law.max()]
        edges = np.histogram_bin_edges(seen, min(max(chain.shape), _BINS))
        # Each state's mass is spread over a bin or the widest central gap, so that bins do not beat against the nodes.
        gap, order = np.diff(np.sort(values[law > 0.1 * law.max()])).max(initial=0), np.argsort(values)
        width = max(edges[1] - edges[0], np.ptp(values) / max(chain.shape), gap) or 1
        below = np.append(0, np.cumsum(law[order]))
        shifts = width * np.linspace(-0.5, 0.5, 32)[:, None]
        mass = np.diff(below[np.searchsorted(values[order], edges + shifts)].mean(0))
    style = {"color": _BLUE, "alpha": 0.55, "edgecolor": "white", "label": chain.method}
    ax.bar(edges[:-1], mass / np.diff(edges), np.diff(edges), align="edge", **style)
    if process is not None and is_gaussian(process) and (truth := process.population()):
        mean, std = float(truth.mean[variable]), float(truth.cov[variable, variable]) ** 0.5
        x = np.linspace(min(edges[0], mean - 3.5 * std), max(edges[-1], mean + 3.5 * std), 400)
        if std:
            density = np.exp(-(((x - mean) / std) ** 2) / 2) / (std * np.sqrt(2 * np.pi))
            ax.plot(x, density, color=_ORANGE, label="true")
    elif process is not None and len(process.axes) == 1:
        fine = reference_chain(process)
        x = np.asarray(fine.states).reshape(-1)
        shown = (x >= edges[0]) & (x <= edges[-1])
        density = np.asarray(fine.stationary()) / _cell_widths(x)
        ax.plot(x[shown], density[shown], color=_ORANGE, label=f"true ({REFERENCE_POINTS} points)")
    ax.set(xlabel=name, ylabel="density", title="Stationary law")
    ax.legend(frameon=False)
    return ax


def plot_grid(chain: Chain, *, variables: Sequence[int | str] = (0, 1), ax: Any = None) -> Any:
    """The states in the plane of two variables. A disc's area is its mass; crosses mark rows that fell short.

    Variables go by number or by name. A chain with only one is drawn against its mass.
    """
    if not is_sequence(variables) or len(variables) != 2:
        raise ValueError(
            f"variables={variables!r} is not a pair: pass two, or use jd.plot_stationary for one."
        )
    require_one_chain(chain, "A plot")
    law, short = np.asarray(chain.stationary()), np.asarray(chain.matched) < chain.moments
    single = chain.states.size == chain.n_states and tuple(variables) == (0, 1)
    (x, x_name), (y, y_name) = (
        (_variable(chain, 0), (law, "probability")) if single else [_variable(chain, k) for k in variables]
    )
    ax = _axes(ax)
    if single:
        ax.vlines(x, 0, law, color="0.8", zorder=0)
        ax.margins(y=0.12)
    sizes, shrink = min(600, 25_000 / chain.n_states) * law / law.max(), 1.0
    if chain._layout.sparse:
        # A cloud's marks share a fixed amount of ink, so that they do not merge into one blot.
        sizes, shrink = min(15_000, 600 / law.max()) * law, min(2000 / chain.n_states, 1)
    marks = {"linewidths": 0, "rasterized": shrink < 1}
    ax.scatter(x, y, s=3 * shrink**0.5, color="0.6" if shrink == 1 else "0.8", label="state", **marks)
    ax.scatter(x, y, s=sizes, color=_BLUE, alpha=0.6, label="stationary mass", **marks)
    if short.any():
        label = f"fell short ({law[short].sum():.1%} of the mass)"
        ax.scatter(
            x[short],
            y[short],
            s=16 * shrink**0.5,
            marker="x",
            color=_ORANGE,
            linewidths=0.9 * shrink**0.25,
            label=label,
        )
    ax.set(xlabel=x_name, ylabel=y_name, title=f"Grid: {chain.method}")
    for handle, size in zip(_legend_below(ax).legend_handles, (3, 40, 16), strict=False):
        handle.set_sizes([size])
    return ax


def plot_errors(comparison: Comparison, *, ax: Any = None) -> Any:
    """The errors of each method in a result of `jd.compare`, on a log scale."""
    if not isinstance(comparison, Comparison):
        raise TypeError(f"comparison={comparison!r} is not a comparison: pass jd.compare(process, n).")
    ax, found = _axes(ax), [entry.accuracy for entry in comparison.entries.values()]
    series = {
        "covariance": lambda report: report.cov_error,
        "autocovariance": lambda report: report.autocov_error,
        "conditional variance": lambda report: report.conditional_variance.weighted,
        "distribution": lambda report: report.distribution_error,
    }
    rows = np.arange(len(found))
    for k, (label, error) in enumerate(series.items()):
        values = np.array(
            [np.nan if report is None else max(float(error(report)), _FLOOR) for report in found]
        )
        ax.barh(
            rows + 0.21 * (k - 1.5), values, 0.21, color=(_BLUE, "#9dc3e6", _ORANGE, "0.25")[k], label=label
        )
    labels = [label + (" (failed)" if entry.note else "") for label, entry in comparison.entries.items()]
    ax.set_yticks(rows, [label.replace("$", r"\$") for label in labels])
    ax.set(xscale="log", xlim=(_FLOOR / 3, None), ylim=(len(found) - 0.4, -0.6))
    ax.set(xlabel="relative error", title=comparison.title)
    _legend_below(ax)
    return ax
