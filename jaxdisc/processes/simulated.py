"""A process that the user defines by a simulator. Its only chain is a fitted one.

Its conditional law comes from quadrature over the shocks, and its stationary law from `long_run.py`.
"""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdisc.base.arrays import to_device
from jaxdisc.base.checks import Rule, as_array, finite, float_dtype, is_traced, show, whole
from jaxdisc.base.linalg import dot
from jaxdisc.base.programs import program
from jaxdisc.base.sobol import fine_rule
from jaxdisc.base.types import Numbers
from jaxdisc.base.unstable import eval_context
from jaxdisc.processes.long_run import PATHS, LongRun, long_run, settling_time
from jaxdisc.processes.markov import Axis, MarkovProcess, Population, checked_names, default_names
from jaxdisc.processes.shocks import wave

# The settling time of a process whose parameters are traced, unless a pinned grid brings its own.
_ASSUMED_SETTLING = 512


class SimulatedProcess(MarkovProcess):
    """Any stationary first-order Markov process, from a function that simulates one period.

    `jd.maxent` gives it a fitted chain. Making the process simulates it, so a function that explodes, returns NaN or
    never settles is an error at once. Every variable is taken to be continuous.

    Args:
        step: `step(x, e)` gives the next state from one state `x` and a vector `e` of standard normals. Write it with
            `jax.numpy`. If `params` is given, it is called as `step(x, e, params)`.
        start: Any state from which the process settles: a number, or a vector with an entry for each variable.
        shocks: The length of `e`.
        params: A pytree of numbers and arrays. New values do not recompile, and they have derivatives.
        names: The variables' names.

    Examples:
        >>> def variance(h, e):
        ...     return 0.05 + (0.85 + 0.1 * e[0] ** 2) * h
        >>> print(jd.SimulatedProcess(step=variance, start=1, shocks=1).population().mean.round(3))
        [1.]
    """

    data = ("start", "params", "_sample")
    static = ("_function", "_fingerprint", "shocks", "names", "_structure")
    _has_stationary_law = True

    def __init__(
        self,
        *,
        step: Callable[..., object],
        start: Numbers,
        shocks: int,
        params: object = None,
        names: Sequence[str] | None = None,
    ) -> None:
        if not callable(step):
            raise TypeError(
                f"step={step!r} is not a function: pass one that gives the next state, as step(x, e)."
            )
        dtype = float_dtype(start, params)
        self.start = as_array("start", start, dtype)
        if self.start.ndim > 1 or not self.start.size:
            raise ValueError(f"start has shape {self.start.shape}: pass one state, as a number or a vector.")
        self.shocks = whole("shocks", shocks, 1)
        self.params = jax.tree.map(lambda leaf: as_array("params", leaf, dtype), params)
        self.names = checked_names(names, self.start.size)
        self._function = step
        # `system` keeps the sample of the stationary law here, so that those who measure a chain draw it only once.
        self._sample: LongRun | None = None
        # The structure is the settling time.
        self._structure = _ASSUMED_SETTLING
        self._fingerprint = ""
        self._require_indices_in_range()
        self._fingerprint = self._traced_once()
        self.check()
        if not is_traced(self):
            with eval_context():
                self._structure = settling_time(self, self.names or default_names(self.start.size))

    def _require_indices_in_range(self) -> None:
        """JAX reads the last entry in place of one past the end, so we let `step` index NumPy's arrays once."""
        x, e = np.ones(self.start.size, self.start.dtype), np.ones(self.shocks, self.start.dtype)
        sizes = f"start has shape {self.start.shape}, and shocks={self.shocks}"
        for attempt in (lambda traced, _: self._step(traced, e), lambda _, traced: self._step(x, traced)):
            try:
                with np.errstate(all="ignore"):
                    jax.eval_shape(attempt, x, e)
            except IndexError as error:
                raise ValueError(f"step reads past the end of x or e ({error}): {sizes}.") from error
            except Exception:
                continue  # The function needs JAX's arrays, or has a fault that tracing it will name.

    def _traced_once(self) -> str:
        """Check `step` on placeholders, and return a digest of what it computes.

        Compiled programs are kept by that digest too, so a function that reads a global is compiled again once the
        global has changed.
        """

        def step(x: Array, e: Array, params: object) -> Array:
            return self._replace(params=params)._step(x, e)

        x, e = (jax.ShapeDtypeStruct((size,), self.start.dtype) for size in (self.start.size, self.shocks))
        try:
            traced = jax.make_jaxpr(step)(x, e, self.params)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "step cannot be traced by JAX: write it with jax.numpy in place of numpy and math, and with jnp.where "
                "in place of if."
            ) from error
        if is_traced(traced.consts):
            raise TypeError(
                "step reads a traced value from outside: pass it in params=, and take it as step(x, e, params)."
            )
        digest = hashlib.sha256(str(traced).encode())
        for constant in traced.consts:
            digest.update(np.asarray(constant).tobytes())
        return digest.hexdigest()

    def _step(self, state: Any, normals: Any) -> Array:
        """The user's function, on a state that is always a vector."""
        extra = () if self.params is None else (self.params,)
        ahead = jnp.asarray(self._function(state.reshape(self.start.shape), normals, *extra))
        if ahead.size != state.size or ahead.ndim > 1:
            raise ValueError(
                f"step returns shape {ahead.shape}, but start has shape {self.start.shape}: return one state like it."
            )
        if jnp.issubdtype(ahead.dtype, jnp.complexfloating):
            raise TypeError("step returns complex numbers: return a real state.")
        return ahead.reshape(-1).astype(state.dtype)

    def __repr__(self) -> str:
        name = getattr(self._function, "__name__", "<function>")
        return f"SimulatedProcess(step={name}, start={show(self.start)}, shocks={self.shocks})"

    def rules(self) -> Iterable[Rule]:
        yield finite("start", self.start)
        yield from (finite("params", leaf) for leaf in jax.tree.leaves(self.params))

    @property
    def axes(self) -> tuple[Axis, ...]:
        size = self.start.shape[-1] if self.start.ndim else 1
        return (Axis(tuple(range(size))),) * size

    def _structured_as(self, settling: object) -> Self:
        return self._replace(_structure=settling) if isinstance(settling, int) else self

    def system(self) -> Self:
        """The same process, with a sample of its stationary law."""
        return self if self._sample else self._replace(_sample=_sampled(self))

    def _next_states(self, state: Array) -> tuple[Array, Array]:
        """Next states and their weights, which stand for the conditional law."""
        normals, weights = (jnp.asarray(x, state.dtype) for x in fine_rule(self.shocks))
        return jax.vmap(self._step, (None, 0))(state, normals), weights

    def conditional_moments(self, state: Array) -> tuple[Array, Array]:
        ahead, weights = self._next_states(state)
        # Measuring from one of the points leaves a variable with no shock a variance of zero.
        gaps = ahead - ahead[-1:]
        drift = dot(weights, gaps)
        return ahead[-1] + drift, dot(gaps.T * weights[None], gaps) - jnp.outer(drift, drift)

    def _characteristic(self, state: Array, frequencies: Array) -> Array:
        ahead, weights = self._next_states(state)
        return wave(dot(ahead - state[None], frequencies.T), weights[:, None]).sum(0)

    def _stationary_moments(self) -> tuple[Array, Array]:
        moments = self.population()
        return moments.mean, moments.cov

    def _stationary_characteristic(self, frequencies: Array) -> Array:
        points, weights, moments, _ = self.long_run()
        return wave(dot(points - moments.mean[None], frequencies.T), weights[:, None]).sum(0)

    def long_run(self) -> LongRun:
        """A weighted sample of the stationary law."""
        return self._sample or _sampled(self)

    def population(self) -> Population:
        """The stationary moments, from a long simulation."""
        return to_device(self.long_run().moments)


@program()
def _sampled(process: SimulatedProcess) -> LongRun:
    first = jnp.tile(process.start.reshape(-1), (PATHS, 1))
    return long_run(process._step, process.shocks, first, process._structure)
