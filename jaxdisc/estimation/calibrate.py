"""Calibration and estimation by gradient."""

import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxdisc.base.checks import enforce, positive, whole
from jaxdisc.base.errors import ConvergenceWarning, warn
from jaxdisc.base.linalg import by_precision, cholesky, diagonal, dot, epsilon, solve_lower
from jaxdisc.base.progress import progress_bar, waiting
from jaxdisc.base.tracing import unchecked
from jaxdisc.estimation.parameters import Parametrization
from jaxdisc.estimation.targets import Targets

# A stretch of steps between two looks at the progress aims to last this long.
_STRETCH_SECONDS = 0.5


@dataclass(frozen=True)
class Calibration:
    """The result of `jd.calibrate`.

    Attributes:
        params: The best parameters found, in the structure that you passed.
        loss: The loss there.
        status: "converged", "max_steps", "stalled" or "nan".
        message: What happened, and what to try next.
        history: The loss at each step.
        runs: With several starts, the result of each.
    """

    params: Any
    loss: float
    status: str
    message: str
    history: Array = field(repr=False)
    runs: tuple["Calibration", ...] = field(default=(), repr=False)
    _errors: Callable[[], Any] | None = field(default=None, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_errors": None}

    def standard_errors(self) -> Any:
        """The standard errors of maximum likelihood, if the loss was a negative log-likelihood, summed over the data.

        They come from its Hessian, and have the structure and the units of `params`. A fixed parameter gets zero.
        """
        if self._errors is None:
            raise ValueError(
                "Standard errors need a negative log-likelihood, and this result matched targets or was read from a "
                "file: pass jd.calibrate a function that returns -jd.log_likelihood(...)."
            )
        if not self.converged:
            warn(f"These standard errors are not at a maximum. {self.message}", ConvergenceWarning)
        return self._errors()

    @property
    def converged(self) -> bool:
        """Whether the gradient vanished. That is a local minimum, which need not meet the targets."""
        return self.status == "converged"


def _message(status: str, steps: int, loss: float, matching: bool) -> str:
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
    return f"{text} The targets are missed by {math.sqrt(loss):.1e} (relative)." if matching else text


@unchecked()
def _standard_errors(function: Any, loss: Any, space: Parametrization, point: Array) -> Any:
    """The delta method, from the Hessian in the unconstrained vector."""
    # A plain call can say that a grid is too coarse, which the traced ones could not.
    function(params := space.to_params(point))
    slopes = jax.jacfwd(lambda x: ravel_pytree(space.to_params(x))[0])(point)
    # Fixed entries, and the spare ones of a covariance or a simplex, move no parameter.
    sizes = jnp.abs(slopes).max(1, keepdims=True)
    _, values, directions = jnp.linalg.svd(slopes / jnp.where(sizes > 0, sizes, 1), full_matrices=False)
    directions = directions[: int((values > 100 * epsilon(point) * values[0]).sum())]
    with waiting("differentiating the loss twice"):
        hessian = dot(directions, jax.jit(jax.hessian(loss))(point), directions.T)
    root = cholesky(hessian)
    if not (diagonal(root) ** 2 > 1000 * epsilon(point) * diagonal(hessian)).all():
        raise ValueError(
            "The loss is flat or curves down in some direction, so there are no standard errors: a "
            "parameter may not be "
            "identified, or be at a bound. Hold it with fixed=."
        )
    return ravel_pytree(params)[1](jnp.sqrt((solve_lower(root, dot(directions, slopes.T)) ** 2).sum(0)))


# A loss of NaN is a status here, and the optimizers mark unused memory with NaN and infinity.
@unchecked()
def calibrate(
    function: Callable[[Any], Any],
    params: Any,
    *,
    targets: Mapping[str, Any] | None = None,
    constraints: Mapping[str, Any] | None = None,
    fixed: Iterable[str] | Mapping[str, Any] = (),
    starts: Sequence[Any] = (),
    optimizer: Any = None,
    max_steps: int = 500,
    tol: float | None = None,
    progress: bool | None = None,
) -> Calibration:
    """Minimize a loss, or match named moments, over a pytree of parameters.

    Args:
        function: Takes the parameters and returns the loss; with `targets`, it returns a chain or a
            dictionary of moments.
        params: The starting point: a dictionary, a process, or any other pytree.
        targets: Values for a chain's "mean", "std", "variance", "cov", "autocov", "autocorr", "skewness" or
            "kurtosis", where "autocorr(4)" names a lag; or for the keys of your own dictionary.
        constraints: For a parameter's name: "free", "positive", "persistence", "probability", "simplex",
            "covariance", "stationary", or `(low, high)`. Names that processes use, such as "rho", "sigma",
            "coefs", "cov" and "weights", get their natural constraint by default.
        fixed: The names of parameters to hold, or a dictionary from names to boolean masks.
        starts: More starting points, which run beside the first by `vmap`. The best result is returned.
        optimizer: Any optax optimizer. The default is `optax.lbfgs(memory_size=30)`.
        max_steps: The most steps to take.
        tol: It stops when five steps in a row move no unconstrained number `x` by more than
            `tol * (1 + abs(x))`, or leave the loss unchanged. The default is 1e-9 in float64 and 1e-6 in float32.
        progress: Whether to show a progress bar. By default a long run does.

    Example:
        >>> def chain(params):
        ...     return jd.rouwenhorst(jd.AR1(**params), 5)
        >>> found = jd.calibrate(chain, {"rho": 0.5, "sigma": 1.0}, targets={"autocorr": 0.8, "std": 0.5})
        >>> print(found.status, f"{found.params['rho']:.6f} {found.params['sigma']:.6f}")
        converged 0.800000 0.300000
    """
    # Importing optax takes a noticeable time, which only those who calibrate should pay.
    from jaxdisc.estimation import descent

    space, max_steps = Parametrization(params, constraints or {}, fixed), whole("max_steps", max_steps, 1)
    goal = None if targets is None else Targets(targets)
    points = jnp.stack([space.to_vector(start) for start in (params, *starts)])
    tol = by_precision(points, 1e-9, 1e-6) if tol is None else tol
    enforce([positive("tol", tol)])
    stepper = descent.Stepper.of(optimizer, points[0])

    @jax.jit
    def loss(point: Array) -> Array:
        result = function(space.to_params(point))
        value = result if goal is None else (goal.errors(result) ** 2).sum()
        if not isinstance(value, Array | float) or jnp.ndim(value):
            raise TypeError(
                "The function must return one number, or you must pass targets= for what it returns."
            )
        return jnp.asarray(value, point.dtype)

    def each(step: Callable[..., Any], *axes: int | None) -> Any:
        return jax.jit(jax.vmap(step, axes) if starts else step)

    begin = each(partial(descent.begin, stepper.optimizer, max_steps=max_steps), 0)
    state = begin(points if starts else points[0])
    stretch_of = each(partial(descent.advance, loss, stepper, tol), 0, None)

    def advance(state: descent.Descent, until: int) -> descent.Descent:
        with jax.numpy_dtype_promotion("standard"):  # optax's own counters mix dtypes
            return stretch_of(state, until)

    with waiting("compiling the loss"):
        state = advance(state, 0)
    with progress_bar(max_steps, "calibrate", progress) as report:
        done, stretch = 0, 1
        while done < max_steps and descent.RUNNING in state.status.reshape(-1).tolist():
            clock, done = time.perf_counter(), min(done + stretch, max_steps)
            state = advance(state, done)
            report(done, f"loss {min(state.best.loss.reshape(-1).tolist()):.3g}")
            stretch = min(4 * stretch, math.ceil(stretch * _STRETCH_SECONDS / (time.perf_counter() - clock)))
    beyond = advance(begin(each(partial(descent.downhill, tol), 0)(state)), 1).last
    state = state._replace(status=each(partial(descent.verdict, tol), 0, 0)(state, beyond))
    to_params = jax.jit(space.to_params)

    def result(end: descent.Descent) -> Calibration:
        status, steps, value = descent.STATUSES[int(end.status)], int(end.steps), float(end.best.loss)
        message = _message(status, steps, value, goal is not None)
        errors = partial(_standard_errors, function, loss, space, end.best.x) if goal is None else None
        return Calibration(to_params(end.best.x), value, status, message, end.history[:steps], (), errors)

    if not starts:
        return result(state)
    runs = tuple(result(jax.tree.map(lambda x, k=k: x[k], state)) for k in range(len(points)))
    lowest = min(run.loss for run in runs)
    near = lowest + epsilon(points) ** 0.75 * (1 + abs(lowest))
    return replace(min(runs, key=lambda run: (not (run.converged and run.loss <= near), run.loss)), runs=runs)
