"""`Chain`, the one type that every method returns, and `to_levels`.

The transition matrix `P` of a chain with `J` states has `J**2` entries, which is too many on a large grid. So a chain
keeps one factor for each axis of its grid,

    P[i, j] = p_1(j_1 | i) * p_2(j_2 | i) * ... * p_n(j_n | i),

where `j_k` is the index of state `j` on axis `k`, and `P` is built only on request. A factor may also condition on the
next index of other axes, as `layout.py` explains.

This file is the public face. Its methods check their arguments, and leave the calculations to the neighbouring modules.
They come in this order: making a chain, ages and nearest states, products, the stationary law and its moments,
simulation, and export. The arrays and the plain properties, such as `states` and `P`, are in `stored.py`.
"""

import math
import os
from collections.abc import Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdisc.base.arrays import to_device
from jaxdisc.base.checks import (
    all_hold,
    as_array,
    as_scalar,
    enforce,
    finite,
    float_dtype,
    is_traced,
    show,
    stays_on_device,
    whole,
)
from jaxdisc.base.limits import block_elements
from jaxdisc.base.linalg import dot, epsilon
from jaxdisc.base.progress import waiting
from jaxdisc.base.types import Numbers, Sizes
from jaxdisc.chain import (
    ages,
    compose,
    counting,
    export,
    files,
    moments,
    nearest,
    products,
    simulate,
    valuation,
)
from jaxdisc.chain.given import Given, for_paths, split
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.matrix import at_step, over_interval, transition_rules
from jaxdisc.chain.stationary import MAX_PRODUCTS, Effort, Stationary, reviewed, solve
from jaxdisc.chain.stored import Stored, per_member
from jaxdisc.chain.structure import with_types_drawn
from jaxdisc.inputs.matrices import Aligner, without_rounding

# --- The chain ---


class Chain(Stored):
    """A finite Markov chain, stored as one factor per axis: `p_k(next index on axis k | current state)`.

    Methods such as `jd.maxent` return it, and `Chain.from_matrix` wraps a matrix of your own. It is a
    pytree, so it passes through `jit`, `vmap` and `grad`.

    Attributes:
        factors: One array per axis. A factor has length one on the axes that it does not depend on. A sparse
            chain, such as one on a cloud, has two of shape `(J, k)`: each row's probabilities, and its successors.
        method: The name of the method that made the chain.
        moments: How many conditional moments that method aimed to match.
        names: The names of the state variables, or `None`.

    Examples:
        >>> chain = jd.Chain.from_matrix([[0.9, 0.1], [0.3, 0.7]], [0.0, 1.0])
        >>> print(chain.stationary())
        [0.75 0.25]
    """

    @classmethod
    @stays_on_device
    def from_matrix(cls, P: Numbers, states: Numbers | None = None) -> "Chain":
        """A chain from a `(J, J)` matrix whose rows sum to one, and states of shape `(J,)` or `(J, K)`.

        The states default to 0, 1, ..., J - 1. Labelled columns and states are lined up with the rows' labels.
        Rows that miss one by no more than the rounding of their digits are rescaled, with a warning.

        Args:
            P: The transition matrix. Entry `[i, j]` is the probability of moving from state `i` to state `j`.
            states: The value of each state, with a column for each variable if there are several.
        """
        aligner = Aligner()
        P = aligner.square("P", P)
        states = aligner.along("states", states)
        dtype = float_dtype(P, states)
        matrix = as_array("P", without_rounding("P", P, dtype), dtype)
        if is_traced(matrix):
            # An entry that is negative only by rounding becomes zero, and keeps its derivative.
            rounding = (matrix < 0) & (matrix > -16 * epsilon(matrix))
            matrix = jnp.where(rounding, matrix - jax.lax.stop_gradient(matrix), matrix)
        _require_square("P", matrix)
        size = len(matrix)
        values = jnp.arange(size, dtype=dtype) if states is None else as_array("states", states, dtype)
        if values.ndim not in (1, 2) or len(values) != size:
            raise ValueError(
                f"states has shape {values.shape}, but P has {size} rows: pass one state per row."
            )
        otherwise = ". For the rates of a chain in continuous time, use jd.Chain.from_generator"
        rules = [*transition_rules("P", matrix, otherwise), finite("states", values)]
        enforce(rules)
        # Traced input cannot raise an error, so a broken rule gives NaN.
        matrix = jnp.where(all_hold(rules), matrix, jnp.nan)
        matched = jnp.zeros(size, jnp.int32)
        discrete = (0,) if states is None else ()
        return cls(Layout.of((size,)), [matrix], values, matched, "matrix", discrete=discrete)

    @classmethod
    def from_generator(cls, Q: Numbers, *, dt: Numbers, states: Numbers | None = None) -> "Chain":
        """A chain in continuous time, seen at intervals of `dt`. Its matrix is `exp(Q dt)`, and is differentiable.

        Args:
            Q: The `(J, J)` generator. Entry `[i, j]` is the rate of moving from `i` to `j`, and rows sum to zero.
            dt: The length of a period, in the unit of time of the rates.
            states: As in `from_matrix`.

        Examples:
            >>> print(jd.Chain.from_generator([[-0.5, 0.5], [2, -2]], dt=0.25).P.round(6))
            [[0.907052 0.092948]
             [0.371791 0.628209]]
        """
        aligner = Aligner()
        Q = aligner.square("Q", Q)
        states = aligner.along("states", states)
        dtype = float_dtype(Q, dt, states)
        rates = as_array("Q", Q, dtype)
        _require_square("Q", rates)
        return cls.from_matrix(over_interval(rates, as_scalar("dt", dt, dtype)), states)

    @classmethod
    @stays_on_device
    def fit(
        cls,
        data: object,
        n: Sizes | None = None,
        *,
        states: Numbers | None = None,
        panel: bool | None = None,
        by_age: bool = False,
        person: object = None,
        period: object = None,
        weights: Numbers | None = None,
        absorbing: Numbers | None = None,
    ) -> "Chain":
        """The chain counted from data. A row with no move to count gets the frequencies of all, with a warning.

        No move is counted between two people, across a NaN, or across a gap in the periods.

        Args:
            data: A series, `(T,)` or `(T, K)`; or a panel: `(people, T)`, `(people, T, K)`, a list of sequences of
                any lengths, or a long table with a row for each person and period. Text is numbered as in
                `categories`.
            n: Cut each variable into this many equally full cells, whose means are the states.
            states: In place of `n`, take each observation to the nearest of these. With neither, each value is a state.
                For text, it lists the states in their order.
            panel: Whether a table is `(people, T)`. By default a DataFrame is not, and an array is only if it has
                too many columns for them to be the variables.
            by_age: Take a panel's periods as ages, and return a life-cycle chain with a matrix for each.
            person: The column or index level of a long table that names the person, or a list of several.
            period: The column, level or list that names the period, as in `"year"` or `["year", "quarter"]`.
            weights: A column's name, or a weight for each person or each observation. A move has that of its start.
            absorbing: A state that is never left, or a list of them.

        Examples:
            >>> print(jd.Chain.fit([0, 0, 1, 0, 0, 0, 1, 1]).P)
            [[0.6 0.4]
             [0.5 0.5]]
        """
        roles = (person, period, weights)
        return cls(**counting.counted(data, n, states, panel, bool(by_age), absorbing, roles))

    @staticmethod
    def product(*chains: "Chain") -> "Chain":
        """The joint chain of independent chains. Their factors stay apart, and the last runs fastest.

        Beside a life-cycle chain, a permanent type is drawn again at birth. With a sparse chain, the result lists
        each row's joint successors instead.

        Args:
            *chains: One or more chains. The joint chain has their variables, in this order.
        """
        if not chains or not all(isinstance(chain, Chain) for chain in chains):
            raise TypeError("Chain.product takes one or more chains: Chain.product(first, second, ...).")
        return compose.product(chains)

    def at_step(self, step: Any) -> "Chain":
        """The same chain seen every `step` periods, whose matrix is `P` to that power.

        A whole `step` always works. A fraction takes the principal root of `P`. If that is not real or has a negative
        entry, as is usual for a discretized process, the error says so: use the process's own `at_step` then. Unless
        the axes move independently, the result is one dense matrix.

        Args:
            step: The new period's length in old periods. `0.25` turns years into quarters, and `4` turns them back.

        Examples:
            >>> print(jd.Chain.from_matrix([[0.82, 0.18], [0.18, 0.82]]).at_step(0.5).P.round(6))
            [[0.9 0.1]
             [0.1 0.9]]
        """
        self._require_single("at_step")
        return at_step(self, step)

    def with_discrete(
        self, probability: Numbers, values: Numbers | None = None, *, name: str | None = None
    ) -> "Chain":
        """The chain with one more variable, whose law depends on the same period's state, such as being out of work.

        Args:
            probability: `(J,)`, the chance of the second of two values at each state; or `(J, m)` for `m` values;
                or a function that gives either from `states`.
            values: The variable's values. The default is 0, 1, ...
            name: Its name, if the chain's variables have names.
        """
        self._require_single("with_discrete")
        return compose.with_discrete(self, probability, values, name)

    @per_member
    def by_age(self, *, matrices: bool = True) -> ages.ByAge:
        """A life cycle's `states`, `P`, `mass`, `mean` and `variance` by age.

        Args:
            matrices: Whether to build the transition matrices, which may be large. If not, `P` is `None`.
        """
        ages.axis_of(self._layout)  # This raises unless the chain has an age.
        moves = ages.matrices(self)[:-1] if matrices else None
        cohorts = ages.cohorts(self._layout, self._age, self.states, self.stationary())
        return cohorts._replace(P=moves)

    def given(self, variable: int | str) -> Given:
        """The chain in two parts: a variable that moves by itself, and the others given each of its moves.

        Args:
            variable: That variable, by name or by number, counted from 0.

        Returns:
            Its own chain of `A` states as `aggregate`, the others' values in each as `states`, and their matrices
            `(A, A, I, I)` as `P`.

        Examples:
            >>> cycle, jobs = jd.Chain.from_matrix([[0.9, 0.1], [0.2, 0.8]]), jd.Chain.from_matrix([[0.5, 0.5], [0, 1]])
            >>> print(jd.Chain.product(cycle, jobs).given(0).P[0, 1])
            [[0.5 0.5]
             [0.  1. ]]
        """
        self._require_single("given")
        return split(self, variable)

    def index(self, x: Numbers) -> Array:
        """The index of the state nearest to `x`, or to each point in it. A point has the shape of `states[0]`.

        Distance is measured against the spread of the states, so units do not matter. Discrete variables, such as
        an age, are matched first. A traced NaN gives -1.

        Args:
            x: A point, or an array of points, in the units of the states.
        """
        self._require_single("index")
        return nearest.index(self.states, self._discrete, x)

    def _over_states(self, name: str, value: object) -> Array:
        """The argument called `name`, as a floating array with a row for each state."""
        self._require_single("A product")
        if not (isinstance(value, Array) and jnp.issubdtype(value.dtype, jnp.inexact)):
            value = as_array(name, value, float_dtype(value, self.factors[0]))
        if value.shape[:1] != (self.n_states,):
            raise ValueError(
                f"{name} has shape {value.shape}: its first dimension must be the {self.n_states} states."
            )
        return value

    def expect(self, v: Numbers) -> Array:
        """`P @ v`, the conditional expectation of `v`, without building `P`.

        Args:
            v: `(J, ...)`, a value at each of next period's states.
        """
        return products.expect(self._layout, block_elements(), self.factors, self._over_states("v", v))

    def push(self, d: Numbers) -> Array:
        """`d @ P`, next period's distribution, without building `P`.

        Args:
            d: `(J,)`, this period's mass at each state.
        """
        mass = self._over_states("d", d)
        if mass.ndim != 1:
            raise ValueError(
                f"d has shape {mass.shape}: pass one distribution, and use jax.vmap for several."
            )
        return products.push(self._layout, block_elements(), self.factors, mass)

    def present_value(self, payoff: Numbers, discount: Numbers) -> Array:
        """The expected discounted sum of a payoff from each state on: the `v` with `v = payoff + discount * (P @ v)`.

        If the payoff has one sign, each state's value has its own relative accuracy. It never builds a large `P`, and
        is differentiable. A sum that diverges is an error, or NaN under tracing.

        Args:
            payoff: `(J, ...)`, what each state pays. Today's payoff counts in full.
            discount: The factor on next period's value: a number, or one for each of today's states. It may be one if
                the chain ends in states that pay nothing, as for a hitting time.

        Examples:
            >>> print(jd.Chain.from_matrix([[0.9, 0.1], [0.3, 0.7]]).present_value([1.0, 1.0], 0.95).round(6))
            [20. 20.]
        """
        # An indicator is a natural payoff, or discount, also as a list of Python's booleans.
        payoff, discount = jax.tree.map(lambda x: int(x) if isinstance(x, bool) else x, (payoff, discount))
        dtype = float_dtype(self.factors[0], payoff, discount)
        values = self._over_states("payoff", as_array("payoff", payoff, dtype))
        factor = as_array("discount", discount, dtype)
        if factor.shape not in ((), (self.n_states,)):
            raise ValueError(
                f"discount has shape {factor.shape}: pass a number, or one for each of the {self.n_states} states."
            )
        enforce([finite("payoff", values), finite("discount", factor)])
        return valuation.present_value(self._layout, self.factors, values, factor)

    @per_member
    def stationary(self, *, tol: float | None = None, max_products: int = MAX_PRODUCTS) -> Array:
        """The stationary distribution, `(J,)`.

        Independent parts are solved apart, and small or stored chains by a subtraction-free elimination. The rest
        are iterated. Unless the error in total mass is then shown to be below 1e-8 (1e-3 in float32), there is a
        `jd.ConvergenceWarning`. A chain with several closed classes has no unique law, and raises `ValueError`. Under
        tracing both give NaN.

        Args:
            tol: The residual that the iteration aims for. The default is 1e-14 in float64, and 5e-7 in float32.
            max_products: The most times that the iteration may push a distribution forward.
        """
        if tol is not None and not 0 < tol < math.inf:
            raise ValueError(f"tol={tol!r} must be positive: pass a small number, or None for the default.")
        effort = Effort.of(self.factors[0], tol, whole("max_products", max_products, 2))
        return to_device(reviewed(self._stationary(effort), effort))

    def _stationary(self, effort: Effort | None = None) -> Stationary:
        """The stationary law with its status. It neither warns nor raises, and it remembers a concrete result."""
        effort = effort or Effort.of(self.factors[0], None, MAX_PRODUCTS)
        if effort not in self._laws:
            with waiting("finding the stationary law"):
                layout, factors = with_types_drawn(self._layout, self.factors, self._shares)
                found = solve(layout, factors, effort)
            if is_traced(found):
                return found
            self._laws[effort] = found._replace(unique=bool(found.unique), trusted=bool(found.trusted))
        return self._laws[effort]

    @cached_property
    def _laws(self) -> dict[Effort, Stationary]:
        """The stationary laws that have been found so far."""
        return {}

    @per_member
    def mean(self) -> Array:
        """The mean of the states under the stationary law."""
        return to_device(moments.mean(self.stationary(), self.states))

    def cov(self) -> Array:
        """The covariance of the states under the stationary law; a scalar for `(J,)` states."""
        return self.autocov(0)

    @per_member
    def autocov(self, lag: int = 1) -> Array:
        """`Cov(x[t + lag], x[t])` under the stationary law; a scalar for `(J,)` states.

        Args:
            lag: The number of periods between the two states. It may be zero or negative.
        """
        if isinstance(lag, Integral) and lag < 0:
            return self.autocov(-lag).T
        block = block_elements()
        lag = whole("lag", lag, 0)
        law = self.stationary()
        return to_device(moments.autocov(self._layout, block, lag, self.factors, law, self.states))

    def simulate_indices(
        self,
        key: Array,
        steps: int,
        *,
        paths: int | None = None,
        start: Numbers | None = None,
        given: Numbers | None = None,
    ) -> Array:
        """Simulate state indices: `(steps,)`, or `(paths, steps)`.

        Args:
            key: A key from `jax.random.key`.
            steps: The length of each path, its first state included.
            paths: The number of independent paths.
            start: The index of the first state, or one per path. By default it is drawn from the
                stationary law. A traced index out of range, or an invalid chain, gives a path of -1.
            given: `{variable: path}`, for a variable that moves by itself. All paths share these `steps` values of it.
        """
        indices = self._paths(key, steps, paths, start, given)
        return simulate.trimmed(indices, steps, paths is not None)

    def _paths(
        self, key: Array, steps: int, paths: int | None, start: Numbers | None, given: Numbers | None
    ) -> Array:
        """The simulated indices. They may run on past `steps`, for the reason given in `simulate.padded`."""
        self._require_single("A simulation")
        if not _is_random_key(key):
            raise TypeError(f"key={key!r} is not a random key: pass jax.random.key(seed).")
        steps = whole("steps", steps, 1)
        count = 1 if paths is None else whole("paths", paths, 1)
        variables = self._states.size // len(self._states)
        simulate.require_room(steps, count, len(self.shape) + variables, self.dtype)
        seed = simulate.seed_from(key)
        shared = None if given is None else for_paths(self, given, steps)
        if start is None:
            law = self.stationary()
            first = simulate.draw(seed, law if shared is None else shared.first_law(law), count)
        else:
            first = jnp.asarray(start)
            well_formed = jnp.issubdtype(first.dtype, jnp.integer) and first.shape in ((), (count,))
            # A constant can be checked even inside a jitted function.
            with jax.ensure_compile_time_eval():
                valid = well_formed and (is_traced(first) or simulate.in_range(first, self.n_states))
            if not valid:
                raise ValueError(
                    f"start={show(start)} is not a state index: pass an integer from 0 to "
                    f"{self.n_states - 1}, or one per path."
                )
        panel = None if paths is None else count
        if shared is not None:
            return shared.paths(panel, seed, first)
        length = simulate.padded(steps, count)
        return simulate.paths(self._layout, length, panel, None, self.factors, seed, first, None)

    def simulate(
        self,
        key: Array,
        steps: int,
        *,
        paths: int | None = None,
        start: Numbers | None = None,
        given: Numbers | None = None,
    ) -> Array:
        """Simulate states: `(steps, ...)`, or `(paths, steps, ...)`.

        Args:
            key: A key from `jax.random.key`.
            steps: The length of each path, its first state included.
            paths: The number of independent paths.
            start: The index of the first state, or one per path. By default it is drawn from the
                stationary law. A traced index out of range, or an invalid chain, gives a path of NaN.
            given: `{variable: path}`, for a variable that moves by itself. All paths share these `steps` values of it.
        """
        visited = simulate.look_up(self.states, self._paths(key, steps, paths, start, given))
        return simulate.trimmed(visited, steps, paths is not None)

    def with_states(self, states: Numbers) -> "Chain":
        """The same transitions with other values for the states, such as levels for logs.

        The result claims no matched moments, since those held for the old values.

        Args:
            states: The new values, `(J,)` or `(J, K)`.
        """
        values = self._over_states("states", states).astype(self.dtype)
        if values.ndim > 2:
            raise ValueError(f"states has shape {values.shape}: pass (J,) or (J, K).")
        same_columns = values.shape[1:] == self._states.shape[1:]
        labels = {
            "names": self.names if same_columns else None,
            "_age": self._age if same_columns else None,
            "_discrete": self._discrete if same_columns and values.ndim > 1 else (),
            "_auxiliary": self._auxiliary if same_columns else (),
            "_categories": (),
        }
        padded = values if self._layout.mesh is None else self._layout.scatter(values)
        return self._replace(_states=padded, _matched=jnp.zeros_like(self._matched), moments=0, **labels)

    def save(self, path: str | os.PathLike[str], *, layout: str | None = None) -> None:
        """Write the chain to a file.

        Args:
            path: The file, whose ending picks the format: `.npz`, which `jd.load` reads, `.mat` or `.csv`.
            layout: `"vfi"` arranges a `.mat` file for VFI Toolkit.
        """
        self._require_single("Saving")
        files.save(self, path, layout)

    def to_quantecon(self) -> Any:
        """The chain as a `quantecon.MarkovChain`. A large sparse chain gives it a sparse matrix."""
        self._require_single("QuantEcon")
        return export.to_quantecon(self)

    def __getitem__(self, _: object) -> NoReturn:
        raise TypeError(
            "A chain is not a tuple or an array: use chain.states and chain.P, or states, P = chain.to_numpy(). "
            "To pick one of a stack, use jax.tree.map(lambda x: x[i], chains)."
        )

    def to_numpy(self) -> tuple[np.ndarray, np.ndarray]:
        """`(states, P)` as writable float64 NumPy arrays, with rows that sum to one at that precision."""
        return export.to_numpy(self)

    def per_axis(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """`(grid, P)` in NumPy for each axis, in the order of the variables. The axes must be independent.

        On a VAR's product grid, or your own points for each variable, they need not be. Then `P` is `None` for a
        variable whose moves depend on the others, and `chain.P` is the joint matrix.
        """
        self._require_single("per_axis")
        return export.per_axis(self)

    def __repr__(self) -> str:
        size = f"{self.n_states:,} states"
        if len(self.shape) > 1:
            size += f" ({' x '.join(map(str, self.shape))})"
        parts = [self.method, size]
        # JAX may rebuild a chain with placeholders for its arrays, and then there is no more to say.
        if isinstance(self._matched, Array):
            parts += [*self._storage.summary(), str(self.dtype)]
            if self.batch_shape:
                parts.append(f"stack of {' x '.join(map(str, self.batch_shape))}")
            elif self.moments:
                matched = self.matched
                if not is_traced(matched):
                    full_rows = (jax.device_get(matched) >= self.moments).sum()
                    rows = "all" if full_rows == self.n_states else f"{int(full_rows):,}"
                    parts.append(f"{self.moments} moments matched in {rows} rows")
        return f"Chain({', '.join(parts)})"


# --- Checks of arguments ---


def _require_square(name: str, matrix: Array) -> None:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"{name} has shape {matrix.shape}: pass a square matrix with at least one state.")


def _is_random_key(key: Any) -> bool:
    """Whether it is a typed key from `jax.random.key`, or has the shape of a raw one."""
    if not hasattr(key, "dtype"):
        return False
    return jnp.issubdtype(key.dtype, jax.dtypes.prng_key) or key.shape in ((2,), (4,))


def require_chain(chain: object) -> Chain:
    """The argument, if it is a chain."""
    if not isinstance(chain, Chain):
        raise TypeError(
            f"chain={chain!r} is not a chain: make one with jd.maxent(process, n) or jd.Chain.from_matrix(P)."
        )
    return chain


def require_one_chain(chain: Any, action: str) -> Chain:
    """The argument, if it is a chain and not a stack of them."""
    require_chain(chain)._require_single(action)
    return chain


# --- From logs to levels ---


def to_levels(chain: Chain, *, columns: Sequence[int] | None = None, by_age: bool = False) -> Chain:
    """The chain of `exp(x) / E[exp(x)]`, which has mean one, as an income process needs.

    Args:
        chain: A chain of logs.
        columns: Which state variables to convert. The default is all but discrete ones, such as an age or a regime.
        by_age: Whether the mean is one at every age of a life cycle, and not only overall.

    Examples:
        >>> income = jd.to_levels(jd.rouwenhorst(jd.AR1(rho=0.9, sigma=0.2), 7))
        >>> print(f"{income.mean():.10f}")
        1.0000000000
    """
    logs = require_chain(chain).states.reshape(chain.n_states, -1)
    every = range(logs.shape[1])
    if columns is not None and not set(columns) <= set(every):
        raise ValueError(
            f"columns={columns!r} does not fit the states: pass numbers from 0 to {len(every) - 1}."
        )
    # Taking out the largest log avoids overflow, and cancels in the ratio to the mean.
    levels = jnp.exp(logs - lax.stop_gradient(logs).max(0, keepdims=True))
    if columns is None:
        continuous = [k for k in every if k not in chain._discrete]
        columns = continuous or every
    chosen = jnp.asarray([k in columns for k in every])
    if by_age:
        layout = chain._layout
        means = ages.average(layout, chain.stationary(), levels)
        levels = ages.joined(layout, ages.split(layout, levels) / means[:, None])
    else:
        levels = levels / dot(chain.stationary(), levels)[None]
    states = jnp.where(chosen[None], levels, logs)
    return chain.with_states(states.reshape(chain.states.shape))
