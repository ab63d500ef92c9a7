"""Calibration and estimation by gradient.

On a pinned grid a chain is a smooth function of its process's parameters, and so is a loss computed from the chain.
`calibrate` minimizes such a loss in four stages:

1. `parameters.Parametrization` maps the parameters to one unconstrained vector, so that every trial point is valid.
2. `_loss` makes a loss of that vector from the user's function and any `targets`.
3. `descent.descend` minimizes it from every start. Only the loss and its gradient are compiled, and they are kept.
4. `_with_grids_checked` calls the function once untraced, since a grid that suited the start may not suit the result.

Read `calibrate`, at the end, first. The standard errors of its result come from `inference`.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdisc.analysis.descent import Evaluate, Point, Run, descend, from_optax, lbfgs
from jaxdisc.analysis.grid_checks import observe
from jaxdisc.analysis.inference import Inference, by_parameter, inference_at, likelihood_errors, whitening
from jaxdisc.analysis.parameters import Parametrization
from jaxdisc.analysis.targets import Targets
from jaxdisc.base import kept
from jaxdisc.base.arrays import to_device
from jaxdisc.base.checks import committed_device, enforce, positive, whole
from jaxdisc.base.errors import ConvergenceWarning, warn
from jaxdisc.base.linalg import by_precision, dot, epsilon
from jaxdisc.base.programs import unchecked
from jaxdisc.base.progress import progress_bar, waiting
from jaxdisc.base.types import Numbers

# --- The result ---


@dataclass(frozen=True)
class Calibration:
    """The result of `jd.calibrate`.

    Attributes:
        params: The best parameters found, in the structure that you passed.
        loss: The loss there.
        status: "converged", "unsuited", "max_steps", "stalled" or "nan".
        message: What happened, and what to try next.
        history: The loss at each step.
        runs: With several starts, the result of each.
        j_statistic: With `target_cov`, the loss, which is Hansen's J. If the model is right, it is chi-squared, with as
            many degrees of freedom as there are more targets than free parameters. Otherwise it is `None`.
    """

    params: Any
    loss: float
    status: str
    message: str
    history: Array = field(repr=False)
    runs: tuple["Calibration", ...] = field(default=(), repr=False)
    _errors: Callable[[], Any] | None = field(default=None, repr=False, compare=False)
    j_statistic: float | None = field(default=None, repr=False)
    _inference: Inference | None = field(default=None, repr=False, compare=False)

    def __getstate__(self) -> dict[str, object]:
        # `_errors` holds the user's function, which may not pickle.
        return vars(self) | {"_errors": None}

    def standard_errors(self) -> Any:
        """The standard errors, in the structure and the units of `params`. A fixed parameter gets zero.

        With `target_cov` they are those of the method of moments, and come from the Jacobian of the moments.
        Without targets, the loss must be a negative log-likelihood, summed over the data, and they come from its
        Hessian. It warns if nodes that move with the parameters have made that Hessian unreliable.
        """
        if self._inference is not None:
            return self._inferred(self._inference, self._inference.errors)
        if self._errors is None:
            raise ValueError(
                "Standard errors need target_cov or a negative log-likelihood, and this result matched targets "
                "without one or was read from a file: pass jd.calibrate the targets' covariance as target_cov=, or a "
                "function that returns -jd.log_likelihood(...)."
            )
        self._warn_unless_converged()
        return self._errors()

    def sensitivity(self) -> Any:
        """The derivative of the estimates in the targets, for a calibration with `target_cov`.

        It has the structure of `params`, and each leaf has one more last dimension, over the flattened targets.
        A fixed parameter gets zero. It comes from the Jacobian of the moments, so it leaves out a term that is
        proportional to the misses.
        """
        if self._inference is None:
            raise ValueError(
                "sensitivity() needs the targets' covariance: pass jd.calibrate both targets= and target_cov=."
            )
        return self._inferred(self._inference, self._inference.sensitivity)

    @property
    def converged(self) -> bool:
        """Whether the gradient vanished, on a grid that suits. That is a local minimum, which may miss the targets."""
        return self.status == "converged"

    def _warn_unless_converged(self) -> None:
        if self.converged:
            return
        is_unsuited = self.status == "unsuited"
        cause = "rest on a grid that does not suit" if is_unsuited else "are not at an optimum"
        warn(f"These standard errors or sensitivities {cause}. {self.message}", ConvergenceWarning)

    def _inferred(self, inference: Inference, rows: Array | None) -> Any:
        """The inference's errors or sensitivities in the structure of `params`, with any warning that is due."""
        if rows is None:
            raise ValueError(inference.obstacle)
        self._warn_unless_converged()
        if self.converged:
            warn(inference.caveat, ConvergenceWarning)
        return by_parameter(self.params, rows)


def _message(status: str, steps: int, loss: float, has_targets: bool, has_target_cov: bool) -> str:
    """What happened in a run, and what to try next."""
    if status == "nan" and not math.isfinite(loss):
        return "The loss or its gradient is NaN or infinite at the start: call the function there to see why."
    text = {
        "converged": f"Converged in {steps} steps.",
        "max_steps": f"Not converged after {steps} steps: raise max_steps, or restart from these parameters.",
        "stalled": f"Stalled after {steps} steps with a gradient that is not zero: the loss may have a kink or a "
        "jump here, or the steps are too small. Pin the grid with jd.fit_grid, or try other starts.",
        "nan": f"The loss or its gradient became NaN after {steps} steps, and these are the last good parameters: "
        "add constraints, or take smaller steps.",
    }[status]
    if has_target_cov:
        return f"{text} The J statistic is {loss:.3g}."
    if has_targets:
        return f"{text} The targets are missed by {math.sqrt(loss):.1e} (relative)."
    return text


# --- Judging the runs ---


def _with_doubts(run: Calibration, doubts: list[str]) -> Calibration:
    """The run, with what a plain call doubts about its grid."""
    if not doubts:
        return run
    advice = (
        f"{' '.join(doubts)} Pin the grid again at these parameters with jd.fit_grid, with more points if it needs "
        "them, and restart from there."
    )
    if not run.converged:
        return replace(run, message=f"{run.message} {advice}")
    opening = (
        f"The gradient vanished after {len(run.history)} steps, but the grid does not suit these parameters."
    )
    return replace(run, status="unsuited", message=f"{opening} {advice}")


def _with_grids_checked(
    function: Callable[[Any], Any], runs: list[Calibration], ends: list[np.ndarray]
) -> list[Calibration]:
    """The runs, after one plain call at each distinct point where some came to rest. `ends` are their vectors."""
    seen: list[tuple[np.ndarray, list[str]]] = []

    def doubts_at(params: object, end: np.ndarray) -> list[str]:
        for other_end, doubts in seen:
            is_same_point = (np.abs(end - other_end) <= 1e-4 * (1 + np.abs(end))).all()
            if is_same_point:
                return doubts
        doubts = observe(function, params).doubts
        seen.append((end, doubts))
        return doubts

    checked = []
    for run, end in zip(runs, ends, strict=True):
        came_to_rest = run.status in ("converged", "stalled")
        checked.append(_with_doubts(run, doubts_at(run.params, end)) if came_to_rest else run)
    return checked


def _best(runs: list[Calibration], rounding: float) -> Calibration:
    """The run with the least loss. Among those that tie with it, one whose gradient vanished is preferred."""
    lowest = min(run.loss for run in runs)
    highest_tie = lowest + rounding**0.75 * (1 + abs(lowest))
    preferred = [run for run in runs if run.status in ("converged", "unsuited") and run.loss <= highest_tie]
    return min(preferred or runs, key=lambda run: run.loss)


# --- Minimizing the loss ---


def _loss(
    function: Callable[[Any], Any],
    space: Parametrization,
    goal: Targets | None,
    whiten: Array | None,
    x: Array,
) -> Array:
    """The loss at an unconstrained vector. With `whiten`, from `inference.whitening`, it is Hansen's J."""
    result = function(space.to_params(x))
    if goal is not None and whiten is not None:
        result = (dot(whiten, goal.misses(result, x.dtype)) ** 2).sum()
    elif goal is not None:
        result = (goal.errors(result) ** 2).sum()
    if not isinstance(result, Array | float) or jnp.ndim(result) != 0:
        raise TypeError("The function must return one number, or you must pass targets= for what it returns.")
    return jnp.asarray(result, x.dtype)


def _evaluator(function: Callable[[Any], Any], problem: tuple[object, ...], like: Array) -> Evaluate:
    """The loss and its gradient as a function on the host. A new problem compiles nothing, as it is an argument."""
    both = kept.compiled(jax.value_and_grad(partial(_loss, function), 3), *problem, like)

    def evaluate(x: np.ndarray) -> Point:
        x = x.astype(like.dtype)
        return Point(x, *jax.device_get(both(*problem, x)))

    return evaluate


def _in_both_units(
    descent: Callable[..., Run], evaluate: Evaluate, x: np.ndarray, units: np.ndarray, max_steps: int
) -> Run:
    """A run in the units that the start suggests, carried on in the user's own if those are far off and do better.

    A free parameter that starts at 1e-8 may be tiny by nature, or only be kept away from zero.
    """
    run = descent(evaluate, x, max_steps)
    if run.status not in ("converged", "stalled") or np.abs(np.log10(units)).max() < 2:
        return run

    def in_own_units(value: np.ndarray) -> Point:
        point = evaluate(value / units)
        return Point(point.x * units, point.loss, point.gradient / units)

    again = descent(in_own_units, run.best.x * units, max_steps - len(run.history))
    is_better = again.best.loss < run.best.loss - epsilon(x) ** 0.5 * abs(run.best.loss)
    if not is_better or (np.abs(again.best.x / units - run.best.x) < 1e-3 * (1 + np.abs(run.best.x))).all():
        return run
    return Run(evaluate(again.best.x / units), run.history + again.history[1:], again.status)


def calibrate(
    function: Callable[[Any], Any],
    params: object,
    *,
    targets: Mapping[str, object] | None = None,
    target_cov: Numbers | None = None,
    constraints: Mapping[str, object] | None = None,
    fixed: Iterable[str] | Mapping[str, Any] = (),
    starts: Sequence[object] = (),
    optimizer: Any = None,
    max_steps: int = 500,
    tol: float | None = None,
    progress: bool | None = None,
) -> Calibration:
    """Minimize a loss, or match named moments, over a pytree of parameters.

    Another call with the same function compiles nothing, even if the targets, the start or its arrays are new.

    It ends with one plain call of the function, at the result. If a grid does not suit the process or the data there,
    the status is "unsuited", with a warning. A `jax.jit` inside the function hides its grids from that check.

    Args:
        function: Takes the parameters and returns the loss; with `targets`, it returns a chain or a
            dictionary of moments.
        params: The starting point: a dictionary, a process, or any other pytree.
        targets: Values for a chain's "mean", "std", "variance", "cov", "autocov", "autocorr", "skewness" or
            "kurtosis", where "autocorr(4)" names a lag; or for the keys of your own dictionary.
        target_cov: The covariance of the targets' sampling errors, with each target flattened, in the order of
            `targets`. The raw misses are then weighed by its inverse, and the result has `standard_errors()`,
            `j_statistic` and `sensitivity()`.
        constraints: For a parameter's name: "free", "positive", "persistence", "probability", "simplex",
            "covariance", "stationary", or `(low, high)`. Names that processes use, such as "rho", "sigma",
            "coefs", "cov" and "weights", get their natural constraint by default.
        fixed: The names of parameters to hold, or a dictionary from names to boolean masks.
        starts: More starting points, which run in turn. The best result is returned.
        optimizer: Any optax optimizer, in place of L-BFGS.
        max_steps: The most steps to take.
        tol: It stops when five steps in a row move no unconstrained number `x` by more than
            `tol * (1 + abs(x))`, or leave the loss unchanged. The default is 1e-9 in float64 and 1e-6 in float32.
        progress: Whether to show a progress bar. By default a long run does.

    Examples:
        >>> def chain(params):
        ...     return jd.rouwenhorst(jd.AR1(**params), 5)
        >>> found = jd.calibrate(chain, {"rho": 0.5, "sigma": 1.0}, targets={"autocorr": 0.8, "std": 0.5})
        >>> print(found.status, f"{found.params['rho']:.6f} {found.params['sigma']:.6f}")
        converged 0.800000 0.300000
    """
    # A loss of NaN is a status here, and the optimizers mark unused memory with NaN and infinity.
    with unchecked():
        space = Parametrization(params, constraints or {}, fixed, rescaled=optimizer is None)
        max_steps = whole("max_steps", max_steps, 1)
        goal = None if targets is None else Targets(targets)
        points: Any = np.stack([space.to_vector(start) for start in (params, *starts)])
        whiten = None if target_cov is None else whitening(target_cov, goal, points.dtype)
        tol = by_precision(points, 1e-9, 1e-6) if tol is None else tol
        enforce([positive("tol", tol)])

        problem = (space, goal, whiten)
        loss = partial(_loss, function, *problem)
        stepper: Any = partial(lbfgs, space.is_constrained, tol)
        if optimizer is not None:
            stepper = from_optax(optimizer, loss, points[0])
        with waiting("compiling the loss"), jax.numpy_dtype_promotion("standard"):
            evaluate = _evaluator(function, problem, points[0])
            evaluate(points[0])
        with progress_bar(max_steps, "calibrate", progress) as report:

            def descent(evaluate: Evaluate, x: np.ndarray, steps: int) -> Run:
                return descend(evaluate, stepper, x, steps, tol, report)

            ends = [_in_both_units(descent, evaluate, x, space.free_units, max_steps) for x in points]
        infer = (
            None if goal is None or whiten is None else inference_at(function, space, goal, whiten, points[0])
        )

        def result(end: Run) -> Calibration:
            x, value = to_device(end.best.x, committed_device(params)), float(end.best.loss)
            message = _message(end.status, len(end.history), value, goal is not None, infer is not None)
            errors = partial(likelihood_errors, function, jax.jit(loss), space, x) if goal is None else None
            found, history = kept.call(Parametrization.to_params, space, x), to_device(np.array(end.history))
            run = Calibration(found, value, end.status, message, history, _errors=errors)
            return run if infer is None else replace(run, j_statistic=value, _inference=infer(x))

        runs = [result(end) for end in ends]
        runs = _with_grids_checked(function, runs, [end.best.x for end in ends])
    best = _best(runs, epsilon(points))
    if best.status == "unsuited":
        warn(best.message, ConvergenceWarning)
    return replace(best, runs=tuple(runs)) if starts else best
