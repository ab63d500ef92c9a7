"""The Gaussian VAR.

    x[t] = intercept + coefs[0] @ x[t-1] + ... + coefs[p-1] @ x[t-p] + e[t],    e ~ N(0, cov)

The constructor reads the structure off the numbers: which variables are lags of others, and which have no shock of
their own. `VAR.system` then whitens the companion form by a Cholesky factor of `cov`, so that the shocks are
independent (Farmer and Toda, 2017). See `linear.py` for the result.

Read `VAR` first. The functions before it are its algebra.
"""

from collections.abc import Iterable, Sequence
from itertools import permutations
from typing import Any

from jax import Array

from jaxdisc.base.arrays import to_device, xp
from jaxdisc.base.checks import (
    Rule,
    as_array,
    enforce,
    finite,
    float_dtype,
    is_traced,
    location,
    stays_on_device,
)
from jaxdisc.base.linalg import (
    block_diagonal,
    by_precision,
    cholesky,
    companion,
    diagonal,
    dot,
    epsilon,
    solve,
    solve_lower,
    spectral_radius,
    zero_pivot,
)
from jaxdisc.base.powers import checked_step
from jaxdisc.base.programs import always, program
from jaxdisc.base.types import Numbers
from jaxdisc.inputs.fitted import read_var
from jaxdisc.inputs.matrices import Aligner
from jaxdisc.inputs.series import Series, read_series
from jaxdisc.processes.ar1 import AR1
from jaxdisc.processes.forecasts import by_lag, forecast_map
from jaxdisc.processes.least_squares import least_squares
from jaxdisc.processes.linear import (
    NEGLIGIBLE,
    Lags,
    LinearProcess,
    LinearSystem,
    SingularSystem,
    detect_lags,
    known_entries,
    regular_lags,
    stationarity,
    without_own_shock,
)
from jaxdisc.processes.markov import Axis, Joint, JointProcess, checked_names, default_names, power_features
from jaxdisc.processes.shocks import STANDARD_NORMAL, normal_moments
from jaxdisc.processes.steps import var_at_step
from jaxdisc.processes.transient import Moves, require_no_memory, transient_columns

_INDEPENDENT = (
    " For independent AR(1)s, pass np.diag(coefs) and np.diag(variances), or join the chains of the AR(1)s with "
    "jd.Chain.product."
)


def _one_lag(coefs: Array) -> Array:
    """The coefficients in companion form."""
    return coefs if coefs.ndim == 2 else companion(coefs)


def _long_run(coefs: Array) -> Array:
    """`I - coefs[0] - ... - coefs[p-1]`, which takes the mean to the intercept."""
    total = coefs if coefs.ndim == 2 else coefs.sum(0)
    return xp.eye(len(total), dtype=total.dtype) - total


def _block(matrix: Array, order: tuple[int, ...]) -> Array:
    """The rows and columns in this order."""
    if order == tuple(range(len(order))):
        return matrix[: len(order), : len(order)]
    return matrix[xp.ix_(xp.asarray(order), xp.asarray(order))]


def _root(lags: Lags, matrix: Array, cov: Array) -> tuple[Array, Array, Array]:
    """A Cholesky factor of the shocks' covariance, whether any shock is on, and whether the factor is sound.

    A missing shock is filled in, so that the factor can be inverted.
    """
    inner = _block(cov, lags.current)
    on = (inner != 0).any()
    identity = xp.eye(len(inner), dtype=cov.dtype)
    inner = xp.where(on, inner, identity)
    if lags.shockless:
        # A missing shock gets the variance that all shocks bring to its variable in two periods.
        missing = xp.asarray([axis.shockless for axis in lags.axes[: len(inner)]], cov.dtype)
        sizes = diagonal(_block(cov + dot(matrix, cov, matrix.T), lags.current))
        sizes = xp.stop_gradient(xp.where(sizes > 0, sizes, 1))
        filled = xp.diag(missing * sizes)
        inner += filled
    root = cholesky(inner)
    still_missing: Any = True
    if lags.shockless:
        # The column of a missing shock must hold next to nothing but what was filled in.
        left = xp.abs(root * diagonal(root)[None] - filled) * missing[None]
        still_missing = (left <= 3 * NEGLIGIBLE * xp.sqrt(sizes[None] * sizes[:, None])).all()
    pivots_positive = (diagonal(root) ** 2 > 8 * epsilon(cov) * diagonal(inner)).all()
    return root, on, still_missing & pivots_positive


@program(static=1, host=always)
def _diagnose(lags: Lags, coefs: Array, cov: Array, level: Array) -> tuple[Array, ...]:
    """Whether each of the three arrays is finite, whether `cov` is symmetric and definite, and the largest root."""
    matrix = _one_lag(coefs)
    stds = xp.sqrt(xp.abs(diagonal(cov)))
    symmetric = (xp.abs(cov - cov.T) <= by_precision(cov, 1e-8, 1e-4) * stds[:, None] * stds[None]).all()
    _, _, definite = _root(lags, matrix[: len(cov), : len(cov)], cov)
    finites = [finite("", array).holds for array in (coefs, cov, level)]
    return *finites, symmetric, definite, spectral_radius(matrix)


@program(host=always)
def _mean_from(coefs: Array, intercept: Array) -> Array:
    return solve(_long_run(coefs), intercept)


@program(host=always)
def _intercept_from(coefs: Array, mean: Array) -> Array:
    return dot(_long_run(coefs), mean)


@program(static=2, host=always)
def _latest(lags: int, size: int, history: Array) -> Array:
    """The last `lags` rows of `history`. A vector is the series of a single variable, or else a single observation."""
    if history.ndim == 1 and size == 1:
        history = history[:, None]
    elif history.ndim == 1 and lags == 1:
        history = history[None]
    if history.shape[1:] != (size,) or len(history) < lags:
        raise ValueError(
            f"history has shape {history.shape}: pass ({lags}, {size}), the last observations with the oldest first."
        )
    return history[-lags:]


@program(host=always)
def _forecasts(coefs: Array, mean: Array, history: Array) -> Array:
    """`(x[t], E x[t+1], ..., E x[t+p-1])`, from the last `p` observations with the oldest first."""
    deviations = (history[::-1] - mean[None]).ravel()
    return xp.tile(mean, len(history)) + dot(forecast_map(by_lag(coefs)), deviations)


@program(static=1, host=always)
def _of_some(kept: tuple[int, ...], coefs: Array, cov: Array, mean: Array) -> tuple[Array, Array, Array]:
    """The parameters of these variables alone."""
    index = xp.asarray(kept)
    return coefs[..., index, :][..., index], _block(cov, kept), mean[index]


class VAR(LinearProcess, JointProcess):
    """`x[t] = intercept + coefs[0] @ x[t-1] + ... + coefs[p-1] @ x[t-p] + e[t]`, with normal `e`.

    The state is `(x[t], ..., x[t-p+1])`, and each lag is an exact shift on the grid.

    Args:
        coefs: `(K, K)` for one lag, or `(p, K, K)`. Row `i` is the equation of variable `i`.
        cov: The `(K, K)` covariance of the innovation. It may be singular, for fewer shocks than variables. A variable
            with no shock whose equation copies another one is taken as a lag, as in a companion form.
        mean: The unconditional mean, `(K,)`. The default is zero.
        intercept: The constant term, in place of `mean`.
        names: The variables' names, for tables and files. Labelled matrices are lined up by their labels, which are
            then the default.

    Examples:
        >>> process = jd.VAR(coefs=[[0.5, 0.1], [0, 0.8]], cov=[[1, 0], [0, 1]], intercept=[0.4, 0.2])
        >>> print(process.mean)
        [1. 1.]
    """

    data = ("coefs", "cov", "mean")
    static = ("variables", "_lags")

    def __init__(
        self,
        *,
        coefs: Numbers,
        cov: Numbers,
        mean: Numbers | None = None,
        intercept: Numbers | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        level_name, level = location(mean, intercept)
        aligner = Aligner(names if isinstance(names, list | tuple) else None)
        coefs = aligner.square("coefs", coefs)
        cov = aligner.square("cov", cov)
        level = aligner.along(level_name, level)
        dtype = float_dtype(coefs, cov, level)
        if names is None:
            names = aligner.names
        self.coefs = as_array("coefs", coefs, dtype)
        self.cov = as_array("cov", cov, dtype)

        shape = self.coefs.shape
        if len(shape) not in (2, 3) or shape[-1] != shape[-2] or 0 in shape:
            hint = _INDEPENDENT if len(shape) == 1 else ""
            raise ValueError(
                f"coefs has shape {shape}: pass (K, K) for one lag, or (p, K, K) for p lags.{hint}"
            )
        size = shape[-1]
        if self.cov.shape != (size, size):
            hint = " For uncorrelated shocks, pass np.diag(variances)." if self.cov.shape == (size,) else ""
            raise ValueError(
                f"cov has shape {self.cov.shape}, but coefs has {size} variables: pass ({size}, {size}).{hint}"
            )
        if isinstance(level, int | float):
            level = [level] * size
        level = as_array(level_name, level, dtype)
        if level.shape not in ((), (size,)):
            raise ValueError(
                f"{level_name} has shape {level.shape}, but coefs has {size} variables: pass ({size},)."
            )
        # An intercept stands in for the mean until the coefficients are known to be stationary.
        self.mean = level if level.ndim else xp.full(size, level)
        self.variables = checked_names(names, size)

        # The structure decides the shapes of arrays, so it is read from plain numbers.
        known_coefs = known_entries(coefs, self.coefs)
        known_cov = known_entries(cov, self.cov)
        if len(shape) == 2:
            lags = detect_lags(known_coefs, known_cov)
            first_lag = known_coefs
        else:
            lags = regular_lags(size, shape[0])
            first_lag = known_coefs[0]
        shockless = without_own_shock(first_lag, known_cov, lags.current, zero_pivot(self.cov))
        self._lags = lags._replace(shockless=shockless)

        if not is_traced(self.mean):
            enforce(finite(level_name, x) for x in self.mean.tolist())
        self.check()
        if intercept is not None:
            self.mean = to_device(_mean_from(self.coefs, self.mean))

    @classmethod
    @stays_on_device
    def fit(cls, data: object, lags: int = 1, *, transient: object = None) -> "VAR":
        """Fit several series by least squares with an intercept.

        Dates, in a column or the index, order the rows; without them the oldest comes first. Incomplete rows at either
        end are dropped, and so are moves across a gap in the dates. The residuals' covariance is corrected for degrees
        of freedom, as in statsmodels.

        Args:
            data: A `(T, K)` array, or a table of pandas or polars, whose columns then name the variables.
            lags: The number of lags.
            transient: Variables whose lags are left out of every equation, by name or number, as `split` needs.
        """
        series, names, _ = data if isinstance(data, Series) else read_series("data", data)
        columns = () if transient is None else transient_columns(transient, names, series.size // len(series))
        found = least_squares(series, lags, columns)
        coefs = found.coefs[0] if lags == 1 else found.coefs
        return cls(coefs=coefs, cov=found.cov, intercept=found.intercept, names=names)

    @classmethod
    def from_statsmodels(cls, result: object) -> "VAR":
        """The process that statsmodels estimated.

        Args:
            result: A fitted `VAR`, a `VARMAX` with no moving average, or a `DynamicFactor`. Of the last, the process is
                that of the factors.
        """
        return cls(**read_var(result))

    def at_step(self, step: Numbers) -> "VAR":
        """The same one-lag VAR seen every `step` periods. Its mean and its unconditional covariance are unchanged.

        It describes values at points in time, and not averages over a period. A fraction takes the principal root of
        `coefs`. If no real root or no valid covariance exists, the error says which.

        Args:
            step: The new period's length in old periods. `0.25` turns years into quarters, and `4` turns them back.

        Examples:
            >>> print(jd.VAR(coefs=[[0.81, 0], [0.17, 0.64]], cov=[[1, 0], [0, 1]]).at_step(0.5).coefs.round(6))
            [[0.9 0. ]
             [0.1 0.8]]
        """
        value, fraction = checked_step(step, self.dtype)
        if fraction == 1:
            return self
        if len(self._lags.counts) > 1:
            raise ValueError(
                f"at_step needs a VAR with one lag, but this has {len(self._lags.counts)}. At another frequency it "
                "would gain a moving average, so fit a VAR to data of that frequency instead."
            )
        coefs, cov = var_at_step(fraction, value, _one_lag(self.coefs), self.cov)
        return self._remade(VAR, coefs=coefs, cov=cov, mean=self.mean, names=self.variables)

    def split(self, transient: object) -> tuple["VAR", Moves]:
        """The VAR of the variables that have memory, and the law of the others on its moves.

        A variable whose lags enter no equation, such as a stock's return, need not be a state. Discretize the first
        result, and pass its chain to `on` of the second.

        Args:
            transient: The variables that have no memory: a name or a number, counted from 0, or a list of those.

        Examples:
            >>> states, moves = jd.VAR(coefs=[[0, 0.1], [0, 0.9]], cov=[[1, -0.5], [-0.5, 1]]).split(0)
            >>> values, weights = moves.on(jd.maxent(states, 9))
            >>> print(values.shape, weights.round(3))
            (9, 9, 3) [0.167 0.667 0.167]
        """
        size = len(self.cov)
        columns = transient_columns(transient, self.variables, size)
        require_no_memory(self.coefs, columns, self.variables or default_names(size))
        moves = Moves(self, columns)
        kept = tuple(moves._kept)
        coefs, cov, mean = _of_some(kept, self.coefs, self.cov, self.mean)
        return VAR(coefs=coefs, cov=cov, mean=mean, names=moves._state_names), moves

    def forecast_state(self, history: Any) -> Array:
        """The state `(x[t], E x[t+1], ..., E x[t+p-1])` that a point cloud uses, for `chain.index` or `interpolate`.

        Args:
            history: The last `p` observations, `(p, K)` with the oldest first. Of a longer table the last `p` rows
                count, and its columns are taken by their names if the VAR has those.

        Examples:
            >>> process = jd.VAR(coefs=[[[0.5]], [[0.25]]], cov=[[1.0]])
            >>> print(process.forecast_state([[4.0], [2.0]]))
            [2. 2.]
        """
        size = len(self.cov)
        lags = self.coefs.size // size**2
        if self.variables and set(self.variables) <= set(getattr(history, "columns", ())):
            history = history[list(self.variables)]
        values = _latest(lags, size, as_array("history", history, self.dtype))
        enforce([finite("history", values)])
        return to_device(_forecasts(self.coefs, self.mean, values))

    def rules(self) -> Iterable[Rule]:
        *finites, symmetric, definite, radius = _diagnose(self._lags, self.coefs, self.cov, self.mean)
        for name, holds in zip(self.data, finites, strict=True):
            yield Rule(holds, name, getattr(self, name), "is not finite: remove NaN and infinity")
        yield Rule(symmetric, "cov", self.cov, "is not symmetric: pass the covariance, not a Cholesky factor")
        remedy = "is not positive definite or semidefinite: check the correlations, and do not round a singular one"
        yield Rule(definite, "cov", self.cov, remedy)
        yield stationarity(radius, self.coefs)

    @property
    def intercept(self) -> Array:
        """The constant term."""
        return to_device(_intercept_from(self.coefs, self.mean))

    @property
    def names(self) -> tuple[str, ...] | None:  # type: ignore[override]
        """The names of the state variables, lags included."""
        if self.variables is None:
            return None
        lags = len(self._lags.axes) // len(self.variables)
        names = list(self.variables)
        for lag in range(1, lags):
            names += [f"{name}[-{lag}]" for name in self.variables]
        return tuple(names)

    @property
    def axes(self) -> tuple[Axis, ...]:
        return self._lags.axes

    @property
    def rotatable(self) -> bool:
        return len(self._lags.current) > 1 and self._lags.complete and self.gaussian

    @property
    def gaussian(self) -> bool:
        return not self._lags.shockless

    @property
    def shifts(self) -> bool:  # type: ignore[override]
        return self.gaussian

    @property
    def grid_advice(self) -> str:  # type: ignore[override]
        if self.gaussian:
            return ""
        suggested = tuple(65 if axis.shockless else 9 for axis in self.axes if axis.free)
        return (
            " An axis with no shock of its own adds a variance that falls with the square of its points, so give it "
            f"many, as in n={suggested}."
        )

    @property
    def _structure(self) -> Any:
        return self._lags if self._lags.shockless else None

    def _structured_as(self, lags: Lags) -> "VAR":
        if is_traced(self) and len(lags.axes) == len(self.axes):
            return self._replace(_lags=lags)
        return self

    def accepts_axis_points(self) -> bool:
        if is_traced(self.cov):
            return len(self._lags.current) == 1
        # Whitening leaves the variables unmixed only if `cov` is diagonal.
        return not any(any(row[:i]) for i, row in enumerate(self.cov.tolist()))

    def _independent_parts(self) -> list[AR1] | None:
        """The AR(1) of each variable, if `coefs` and `cov` are visibly diagonal."""
        if len(self._lags.counts) > 1 or is_traced(self.coefs, self.cov):
            return None
        coefs = self.coefs.tolist()
        if self.coefs.ndim == 3:
            coefs = coefs[0]
        cov = self.cov.tolist()
        off_diagonal = permutations(range(len(cov)), 2)
        if any(coefs[i][j] or cov[i][j] for i, j in off_diagonal):
            return None
        parts = [AR1(rho=coefs[k][k], sigma=cov[k][k] ** 0.5, mean=self.mean[k]) for k in range(len(cov))]
        return [part.astype(self.dtype) for part in parts]

    def system(self) -> LinearSystem:
        order = self._lags.variables
        size = len(self.cov)
        root, on, _ = _root(self._lags, _one_lag(self.coefs)[:size, :size], self.cov)
        # Each group of lags is whitened by the leading block of the same factor, so that lags remain exact shifts.
        factor = block_diagonal([root[:count, :count] for count in self._lags.counts])
        coefs = solve_lower(factor, dot(_block(_one_lag(self.coefs), order), factor))
        mean = xp.concatenate([self.mean] * (len(order) // len(self.mean)))
        # The transform puts the variables back in the user's order, and is zero if the shocks are off.
        rows = [order.index(k) for k in range(len(order))]
        transform = factor if rows == sorted(rows) else factor[xp.asarray(rows)]
        transform = on.astype(root.dtype) * transform
        kind = LinearSystem if self.gaussian else SingularSystem
        system = kind(coefs, mean, transform, STANDARD_NORMAL, self.axes, scalar=False)
        system = system._replace(_columns=order)
        if not isinstance(system, SingularSystem):
            return system
        variances = diagonal(dot(factor, system.cov, factor.T))[: len(root)]
        system = system.standardized(variances / diagonal(root) ** 2)
        own = diagonal(_block(self.cov, self._lags.current))
        return system.held_at_zero(xp.where(own == 0, own, 0))

    def joint(self, now: Array, points: Array, moments: int) -> Joint:
        has_lags = len(self._lags.current) < len(self.axes)
        if has_lags or not self.gaussian:
            raise ValueError(
                "A VAR with lags or a singular cov takes the user's own points only as one array per variable, and "
                "only if cov is diagonal: use a named grid instead."
            )
        mean = self.mean + dot(_one_lag(self.coefs), now - self.mean)
        z = solve_lower(cholesky(self.cov), (points - mean[None]).T)
        log_density = -(z**2).sum(0) / 2
        features, orders = power_features(z, lambda _: normal_moments(moments), moments)
        return Joint(log_density, features, orders)
