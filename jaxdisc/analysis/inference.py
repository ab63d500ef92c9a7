"""Standard errors for the estimates of `jd.calibrate`, by maximum likelihood and by the method of moments.

The optimizer works on an unconstrained vector. Both kinds of error are found there, and are carried to the user's
parameters by the delta method.

The first part, which ends in `likelihood_errors`, is for a negative log-likelihood. The estimates' covariance is then
the inverse of its Hessian, and most of the code checks that this Hessian can be trusted.

The second part, which ends in `inference_at`, is for the method of moments, and needs only the Jacobian `G` of the
moments. With `W` the inverse of the targets' covariance,

    covariance of the estimates      = (G' W G)^-1
    their derivative in the targets  = (G' W G)^-1 G' W.
"""

from collections.abc import Callable
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxdisc.analysis.grid_checks import Observed, have_same_nodes, observe
from jaxdisc.analysis.parameters import Parametrization
from jaxdisc.analysis.targets import Targets
from jaxdisc.base import kept
from jaxdisc.base.checks import as_array, enforce, finite
from jaxdisc.base.errors import ConvergenceWarning, warn
from jaxdisc.base.linalg import by_precision, cholesky, diagonal, dot, epsilon, solve_lower, zero_pivot
from jaxdisc.base.programs import unchecked
from jaxdisc.base.progress import waiting
from jaxdisc.base.types import DType, Numbers

# --- Maximum likelihood ---
#
# Where a grid's nodes move with the parameters and the data stay put, the log-likelihood has a ripple. The ripple is
# low but short, so it can dominate the Hessian. Differences over a standard error average a slight one away. A deep
# one holds the estimate in a trough that looks smooth from inside, so only the filter's own measure of it shows it.


# The share by which the standard errors from differences may differ from the Hessian's.
_AGREEMENT = 0.05
# Heights of the ripple, in units of log-likelihood. On AR(1)s with noise, differences began to miss standard errors
# that were 20% off above the first, and none was 1% off below the second.
_DEEP, _SLIGHT = 3e-3, 1e-6
_REMEDY = "hold the nodes still with jd.fit_grid(..., fixed=True), and estimate again"


def _second_differences(loss: Callable[[Array], Array], point: Array, steps: Array) -> Array:
    """The Hessian in the basis of the rows of `steps`, from values of the loss that far away."""
    middle = float(loss(point))
    size = len(steps)

    def bend(step: Array) -> float:
        return float(loss(point + step)) + float(loss(point - step)) - 2 * middle

    found = [[0.0] * size for _ in range(size)]
    for i in range(size):
        found[i][i] = bend(steps[i])
    for i, j in combinations(range(size), 2):
        # Scaled like this, the diagonal steps are as long as the others.
        along = bend((steps[i] + steps[j]) / 2**0.5)
        across = bend((steps[i] - steps[j]) / 2**0.5)
        found[i][j] = found[j][i] = (along - across) / 2
    return jnp.asarray(found, point.dtype)


def unit_steps(hessian: Array, directions: Array) -> Array | None:
    """Rows that are uncorrelated steps of one standard error, or `None` if the loss does not curve up."""
    hessian = dot(directions, hessian, directions.T)
    root = cholesky(hessian)
    curves_up = (diagonal(root) ** 2 > 1000 * epsilon(hessian) * diagonal(hessian)).all()
    return solve_lower(root, directions) if curves_up else None


def is_rippled(
    loss: Callable[[Array], Array], point: Array, steps: Array, slopes: Array, height: float | None
) -> bool:
    """Whether a ripple of this height, if it is known, spoils the standard errors of `unit_steps`.

    We find the errors again from second differences over those steps, and see whether they agree with the Hessian's.
    `slopes` is the Jacobian of the parameters in the unconstrained vector.
    """
    if height is not None and height > _DEEP:
        return True
    moves = dot(steps, slopes.T)
    errors = jnp.linalg.norm(moves, axis=0)
    rounding = 16 * epsilon(point) * abs(float(loss(point)))
    allowed = _AGREEMENT + rounding
    is_slight = height is not None and height < _SLIGHT
    lengths = (0.5, 1) if is_slight else (0.5, 1, 2)  # These are in standard errors.
    curvatures = [_second_differences(loss, point, length * steps) / length**2 for length in lengths]
    for near, far in pairwise(curvatures):
        # Differences of a smooth loss err by the square of the step, which this extrapolation removes.
        curvature = (4 * near - far) / 3
        if not jnp.isfinite(curvature).all():
            continue
        from_differences = jnp.linalg.norm(solve_lower(cholesky(curvature), moves), axis=0)
        agree = (jnp.abs(errors - from_differences) <= allowed * from_differences).all()
        if not agree:
            return True
    return False


def _nodes_may_move(
    function: Callable[[Any], object], space: Parametrization, point: Array, here: Observed
) -> bool:
    """Whether the filters' nodes may move with the parameters. `here` is what a plain call at `point` showed."""
    if here.nodes is None:
        return True
    # Unequal shifts move the shares of a simplex too.
    shift = 1e-2 / jnp.arange(1, len(point) + 1, dtype=point.dtype) ** 0.5
    nearby = observe(function, space.to_params(point + shift))
    return not have_same_nodes(here, nearby)


def likelihood_errors(
    function: Callable[[Any], object], loss: Callable[[Array], Array], space: Parametrization, point: Array
) -> Any:
    """The standard errors of the parameters, by the delta method from the Hessian in the unconstrained vector."""
    with unchecked():
        params = space.to_params(point)
        slopes, directions = space.tangents(point)
        with waiting("differentiating the loss twice"):
            steps = unit_steps(jax.jit(jax.hessian(loss))(point), directions)
        here = observe(function, params)
        may_move = _nodes_may_move(function, space, point, here)
        if steps is None:
            message = (
                "The loss is flat or curves down in some direction, so there are no standard errors: a parameter may "
                "not be identified, or be at a bound. Hold it with fixed=."
            )
            if may_move:
                message += f" If a filter's grid moves with the parameters, {_REMEDY}."
            raise ValueError(message)
        with waiting("checking the curvature"):
            rippled = may_move and is_rippled(loss, point, steps, slopes, here.ripple)
    if rippled:
        warn(
            "These standard errors may be far off, since the loss ripples around the estimate. A likelihood does when "
            f"its grid moves with the parameters: {_REMEDY}.",
            ConvergenceWarning,
        )
    errors = jnp.linalg.norm(dot(steps, slopes.T), axis=0)
    unflatten = ravel_pytree(params)[1]
    return unflatten(errors)


# --- The method of moments ---


# At a minimum inside the constraints, a step of the linearized fit goes nowhere. If it moves an estimate by this many
# standard errors, a constraint must be holding that estimate back.
_HELD_BACK = 0.05


class Inference(NamedTuple):
    """What the Jacobian says of an estimate. It holds no function, so it can be pickled.

    Attributes:
        errors: The standard error of each entry of the flattened parameters.
        sensitivity: Their derivatives in the flattened targets, one row for each.
        obstacle: The reason, if there are no errors or sensitivities.
        caveat: The reason, if they should be doubted.
    """

    errors: Array | None = None
    sensitivity: Array | None = None
    obstacle: str | None = None
    caveat: str | None = None


def whitening(target_cov: Numbers, goal: Targets | None, dtype: DType) -> Array:
    """The inverse of the checked covariance's Cholesky factor, which makes the misses uncorrelated, of variance one."""
    if goal is None:
        raise ValueError("target_cov was given without targets: pass targets= too, or leave target_cov out.")
    cov = as_array("target_cov", target_cov)
    size = len(goal.flat(dtype))
    order = ", ".join(map(str, goal.keys))
    labels = list(getattr(target_cov, "columns", ()))  # A DataFrame has them.
    if set(labels) == set(goal.keys) and labels != list(goal.keys):
        raise ValueError(
            f"target_cov has its columns in another order than targets: put both in the order {order}."
        )
    is_one_variance = size == 1 and cov.size == 1
    if cov.shape != (size, size) and not is_one_variance:
        raise ValueError(
            f"target_cov has shape {cov.shape}: pass ({size}, {size}), with a row for each number in targets, in the "
            f"order {order}. For independent targets, pass jnp.diag(variances)."
        )
    enforce([finite("target_cov", cov)])
    cov = cov.reshape(size, size)
    if not (diagonal(cov) > 0).all():
        row = int(diagonal(cov).argmin())
        raise ValueError(
            f"target_cov is not positive definite, since its entry [{row}, {row}] is {float(cov[row, row]):.8g}: give "
            "every target a variance above zero."
        )

    # The remaining checks are on the correlations, so that they do not depend on the targets' units.
    stds = jnp.sqrt(diagonal(cov))
    correlation = cov / stds[:, None] / stds[None]
    asymmetry = jnp.abs(correlation - correlation.T)
    if asymmetry.max() > by_precision(cov, 1e-6, 1e-4):
        i, j = divmod(int(asymmetry.argmax()), size)
        raise ValueError(
            f"target_cov is not symmetric, since its entry [{i}, {j}] is {float(cov[i, j]):.8g} and [{j}, {i}] is "
            f"{float(cov[j, i]):.8g}: pass the covariance itself, and not a factor of it."
        )
    root = jnp.linalg.cholesky(correlation)
    if not (diagonal(root) ** 2 > zero_pivot(cov)).all():
        least = float(jnp.linalg.eigvalsh(correlation)[0])
        raise ValueError(
            f"target_cov is not positive definite: its correlations have the eigenvalue {least:.2g}. Correct it, or "
            "drop the targets that follow from others, such as one half of a symmetric matrix, by returning a "
            "dictionary of the rest."
        )
    return jax.scipy.linalg.solve_triangular(root, jnp.diag(1 / stds), lower=True).astype(dtype)


def _jacobian(function: Callable[[Any], object], space: Parametrization, goal: Targets, like: Array) -> Any:
    """A compiled function from `(space, goal, point)` to the Jacobian of the misses and their values."""

    def misses_twice(space: Parametrization, goal: Targets, point: Array) -> tuple[Array, Array]:
        """The first copy is differentiated, and the second comes back as it is."""
        values = goal.misses(function(space.to_params(point)), point.dtype)
        return values, values

    def by(mode: Any) -> Any:
        jacobian = kept.compiled(mode(misses_twice, 2, has_aux=True), space, goal, like)
        jacobian(space, goal, like)
        return jacobian

    with waiting("differentiating the moments"), jax.numpy_dtype_promotion("standard"):
        try:
            return by(jax.jacfwd)
        except TypeError:  # A function with a custom_vjp has no forward derivative.
            return by(jax.jacrev)


@jax.jit
def _without_rounding(jacobian: Array, point: Array, targets: Array) -> Array:
    """The Jacobian, with zeros in the columns that move no moment by more than its rounding error."""
    effects = jnp.abs(jacobian) * (1 + jnp.abs(point))[None]
    sizes = jnp.maximum(effects.max(1), jnp.abs(targets))
    matters = (effects > by_precision(point, 1e-9, 1e-5) * sizes[:, None]).any(0)
    return jnp.where(matters[None], jacobian, 0)


def _named(space: Parametrization, chosen: Array) -> str:
    """The names of the chosen entries of the flattened parameters, apart from fixed ones."""
    pairs = zip(space.free_labels(), chosen.tolist(), strict=True)
    return ", ".join(label for label, is_chosen in pairs if label and is_chosen)


@jax.jit
def _linearized(
    slopes: Array, directions: Array, whiten: Array, jacobian: Array, misses: Array
) -> tuple[Array, Array, Array, Array]:
    """For each entry: its standard error and sensitivity, and whether it is not identified or is held back.

    They come from the singular value decomposition of the whitened Jacobian. A direction whose singular value is
    negligible is unseen by the targets, and an entry that moves along such a direction is not identified. `slopes` and
    `directions` are those of `Parametrization.tangents`.
    """
    weighted = dot(whiten, jacobian, directions.T)
    # With columns of length one, the rank does not depend on the parameters' units.
    lengths = jnp.linalg.norm(weighted, axis=0, keepdims=True)
    lengths = jnp.where(lengths > 0, lengths, 1)
    slopes = dot(slopes, directions.T) / lengths

    # Rows of zeros make room for every direction that too few targets leave unseen.
    missing_rows = max(len(directions) - len(misses), 0)
    padded = jnp.pad(weighted / lengths, ((0, missing_rows), (0, 0)))
    left, singular_values, right = jnp.linalg.svd(padded, full_matrices=False)
    moves = dot(slopes, right.T)  # How each entry moves along each singular direction.
    is_seen = singular_values[None] > by_precision(singular_values, 1e-7, 1e-4)

    # An entry that has reached its bound has no slope, and counts as not identified too.
    unseen_move = jnp.linalg.norm(jnp.where(is_seen, 0, moves), axis=1)
    unidentified = unseen_move >= 1e-3 * jnp.linalg.norm(moves, axis=1)

    # This is the response of each entry to the whitened targets, which are uncorrelated and of variance one.
    response = dot(jnp.where(is_seen, moves / singular_values[None], 0), left[: len(misses)].T)
    errors = jnp.linalg.norm(response, axis=1)
    sensitivity = dot(response, whiten)
    held_back = jnp.abs(dot(sensitivity, misses)) > _HELD_BACK * errors
    return errors, sensitivity, unidentified, held_back


def _infer(space: Parametrization, whiten: Array, point: Array, jacobian: Array, misses: Array) -> Inference:
    """The results of `_linearized`, with what stands against them put into words."""
    slopes, directions = space.tangents(point)
    errors, sensitivity, unidentified, held_back = _linearized(slopes, directions, whiten, jacobian, misses)
    if names := _named(space, unidentified):
        return Inference(
            obstacle=f"The targets do not identify {names}: some change there leaves every moment as it is, or is "
            "stopped by a bound. Add a target that responds to it, or hold a parameter with fixed=."
        )
    held = _named(space, held_back)
    caveat = (
        f"A constraint binds, since the targets ask for other values of {held}. This inference ignores it: widen the "
        "constraint, or hold its parameter with fixed=."
    )
    return Inference(errors, sensitivity, caveat=caveat if held else None)


def inference_at(
    function: Callable[[Any], object], space: Parametrization, goal: Targets, whiten: Array, like: Array
) -> Callable[[Array], Inference]:
    """A function from an unconstrained vector, such as `like`, to the inference there."""
    differentiate = _jacobian(function, space, goal, like)

    def at(point: Array) -> Inference:
        jacobian, values = differentiate(space, goal, point)
        if not (jnp.isfinite(jacobian).all() and jnp.isfinite(values).all()):
            return Inference(
                obstacle="The moments or their derivatives are not finite at these parameters: call the function there "
                "to see why."
            )
        jacobian = _without_rounding(jacobian, point, goal.flat(point.dtype))
        return _infer(space, whiten, point, jacobian, values)

    return at


def by_parameter(params: object, rows: Array) -> Any:
    """Rows for the flattened parameters, in the structure of `params`."""
    leaves, structure = jax.tree.flatten(params)
    parts = []
    start = 0
    for leaf in leaves:
        parts.append(rows[start : start + leaf.size].reshape(leaf.shape + rows.shape[1:]))
        start += leaf.size
    return jax.tree.unflatten(structure, parts)
