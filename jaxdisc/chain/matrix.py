"""Transition matrices: what makes an array one, and how to get one for another period or from continuous time.

A chain in continuous time with generator `Q`, seen at intervals of `dt`, has the matrix `exp(Q dt)`. A chain with the
matrix `P`, seen every `step` periods, has `P**step`. For a fractional step that is the principal power, which need not
be a transition matrix, so it is checked. The matrix functions themselves are in `base/powers.py`.
"""

from fractions import Fraction
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from jaxdisc.base.arrays import to_device, xp
from jaxdisc.base.checks import Rule, all_hold, enforce, finite, positive, show
from jaxdisc.base.linalg import by_precision, diagonal
from jaxdisc.base.powers import checked_step, markov_exponential, real_power, why_no_power
from jaxdisc.base.programs import always, program
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.products import storage_of
from jaxdisc.chain.stored import Stored

Chain = TypeVar("Chain", bound=Stored)


def transition_rules(name: str, matrix: Array, otherwise: str = "") -> list[Rule]:
    """Finite, non-negative entries, in rows that sum to one. `otherwise` is a further remedy for a negative entry."""
    totals = matrix.sum(-1).reshape(-1)
    worst = totals[abs(totals - 1).argmax()]
    remedy = "is not one: each row must sum to one, so divide rows by their sums, or transpose the matrix"
    return [
        finite(name, matrix),
        Rule(matrix.min() >= 0, f"{name}.min()", matrix.min(), f"is negative: pass probabilities{otherwise}"),
        Rule(abs(worst - 1) <= by_precision(matrix, 1e-8, 1e-4), f"A row sum of {name}", worst, remedy),
    ]


@program(host=always)
def over_interval(generator: Array, dt: Array) -> Array:
    """The transition matrix `exp(Q dt)` of a chain in continuous time."""
    rates = generator - xp.diag(diagonal(generator))
    totals = generator.sum(1)
    # A row's sum is judged against the size of its rates, so that the unit of time does not matter.
    balanced = xp.abs(totals) <= by_precision(generator, 1e-8, 1e-4) * xp.abs(generator).max(1)
    remedy = (
        "is not zero: make each diagonal entry minus the sum of its row's rates, or transpose the matrix. For "
        "probabilities, use jd.Chain.from_matrix"
    )
    rules = [
        finite("Q", generator),
        positive("dt", dt),
        Rule(
            rates.min() >= 0,
            "An entry of Q off the diagonal",
            rates.min(),
            "is negative: pass rates of moving",
        ),
        Rule(balanced.all(), "A row sum of Q", totals[balanced.argmin()], remedy),
    ]
    enforce(rules)
    return xp.where(all_hold(rules), markov_exponential(generator * dt), xp.nan)


@program(static=1, host=always)
def _power(fraction: Fraction | None, step: Array, matrix: Array) -> Array:
    """`matrix` to the power `step`. If that is no transition matrix, it is an error, or NaN under tracing."""
    power = real_power(matrix, step, fraction)
    sound = power.min() >= -by_precision(matrix, 1e-11, 1e-6)
    if xp.on_host and not sound:
        cause = why_no_power(matrix)
        if not xp.isnan(power).any():
            row, column = divmod(int(power.argmin()), len(power))
            cause = f"has a principal power with the negative entry {power.min():.3g} at [{row}, {column}]"
        raise ValueError(
            f"step={show(step)} gives no transition matrix, because P {cause}. If the chain stands for a process, "
            "change that first, as in jd.maxent(process.at_step(step)). Otherwise estimate it at that frequency, or "
            "give its rates to jd.Chain.from_generator."
        )
    # An entry that is negative only by rounding becomes zero, and keeps its derivative.
    power = xp.where(power < 0, power - xp.stop_gradient(power), power)
    return xp.where(sound, power / power.sum(1, keepdims=True), xp.nan)


def _axes_move_independently(layout: Layout, factors: tuple[Array, ...]) -> bool:
    """Whether each factor is a square matrix over its own axis, so that `P` is their Kronecker product."""
    if not storage_of(layout, factors).has_axes or any(layout.given):
        return False
    return all(
        factor.size == size**2 and factor.shape[k] == size
        for k, (factor, size) in enumerate(zip(factors, layout.shape, strict=True))
    )


def at_step(chain: Chain, step: float) -> Chain:
    """The chain seen every `step` periods. Axes that move independently keep their own small matrices."""
    if chain._layout.age is not None:
        raise ValueError(
            "A life-cycle chain has a matrix for each age, so it has no other period: build its process by the new "
            "period instead."
        )
    value, fraction = checked_step(step, chain.dtype)
    if fraction == 1:
        return chain
    chain = chain._without_mesh() if chain._layout.mesh else chain
    layout = chain._layout
    factors = chain.factors
    if _axes_move_independently(layout, factors):
        layout = Layout(
            layout.shape, layout.given, permanent=layout.permanent, by_variable=layout.by_variable
        )
    elif chain._shares:
        raise ValueError("at_step needs the types apart: call it on the rest, and then use jd.Chain.product.")
    else:
        layout = Layout.of((chain.n_states,))
        factors = (chain.P,)
    powers = []
    for factor, size in zip(factors, layout.shape, strict=True):
        power = to_device(_power(fraction, value, factor.reshape(size, size)))
        powers.append(power.reshape(factor.shape))
    return chain._replace(
        _layout=layout, factors=tuple(powers), _matched=jnp.zeros_like(chain._matched), moments=0
    )
