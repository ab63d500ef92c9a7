"""The stationary law from products alone, with a check of its error.

The axes that move by themselves have a known marginal. Every product is made to keep it, which takes their modes,
often the slowest, out of the iteration.

A small residual says little: the error is the residual times the time that the slowest remaining mode takes. So a
random vector, which holds some of every mode, is put through the same solver. A mode slow enough to matter would grow
by a known factor each time, and once it would be larger than the whole vector, there is none.
"""

from functools import partial
from typing import NamedTuple

import jax
from jax import Array

from jaxdisc.base import krylov, loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.krylov import System, noise, norm
from jaxdisc.base.linalg import by_precision, epsilon
from jaxdisc.base.programs import program
from jaxdisc.chain import products
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.stationary.structure import Axes, Factors, size_of, spread


class Plan(NamedTuple):
    """The static part of an iteration.

    Attributes:
        coarse: The axes whose marginal is known.
        tol: The residual to aim for.
        allowed: The error in total mass that must be shown, or `None` to skip the check.
        limit: The most products.
    """

    layout: Layout
    block: int
    coarse: Axes
    tol: float
    allowed: float | None
    limit: int

    def own(self, values: Array) -> Array:
        """Values over the states, padded and spread over the devices, as the iteration holds its vectors."""
        return self.layout.place(
            self.layout.pad(xp.broadcast_to(values, self.layout.shape).reshape(-1)), True
        )

    def centered(self, values: Array) -> Array:
        """Values over the states, less what gives them a marginal."""
        values = values.reshape(self.layout.shape)
        others = tuple(k for k in range(values.ndim) if k not in self.coarse)
        return self.own(values - values.mean(others, keepdims=True))

    def operator(self, factors: Factors, x: Array) -> Array:
        """The left side of the system whose solution is the law."""
        return x - self.centered(products.push(self.layout, self.block, factors, x))

    def source(self, marginal: Array) -> Array:
        """Its right side."""
        count = self.layout.n_states // size_of(self.layout, self.coarse)
        return self.own(spread(self.layout, self.coarse, marginal) / count)


class Iterated(NamedTuple):
    """A law, the mass that one more step moves, the products used, and whether the error was shown to be small."""

    law: Array
    residual: Array
    products: Array
    trusted: Array


class _Check(NamedTuple):
    """The state of solving for the law, and then for the probes.

    Attributes:
        rhs: The next right-hand side. A probe has length one.
        share: The least that a mode slow enough to matter would hold of that probe. Zero means failure.
        slowest: How many periods such a mode takes.
    """

    law: Array
    residual: Array
    rhs: Array
    share: Array
    slowest: Array
    budget: Array


def _search(plan: Plan, factors: Factors, marginal: Array) -> Iterated:
    """Solve for the law, and then for one probe after another, until a slow mode is ruled out or cannot be."""
    source, size, eps = plan.source(marginal), plan.layout.n_states, epsilon(marginal)
    # The chance that a given mode holds less than this of a random vector is about the numerator.
    least = max(by_precision(marginal, 1e-3, 2e-2) / size**0.5, 200 * eps)
    rounding = 2 * eps + sum(xp.abs(factor.sum(-1) - 1).mean() for factor in plan.layout.chances(factors))

    def probe() -> Array:
        # A slope on top makes sure of the modes that set one end of the grid against the other.
        like = xp.zeros(size, marginal.dtype)
        values = plan.centered(noise(like, 2) + xp.arange(size, dtype=like.dtype) * (100 / size**1.5))
        return values / norm(values)

    def solve(state: _Check) -> _Check:
        first = state.slowest == 0

        def measure(x: Array) -> Array:
            return xp.where(first, xp.abs(x).sum(), norm(x))

        goal = xp.where(first, plan.tol, state.share / 4)
        x, residual, budget = krylov.iterate(
            System(partial(plan.operator, factors), state.rhs, measure, lambda _: goal), state.budget
        )
        if plan.allowed is None:
            return state._replace(law=x, residual=residual, share=xp.ones_like(goal), budget=budget)
        slowest = xp.where(first, plan.allowed / by_precision(x, 8, 2) / (residual + rounding), state.slowest)
        grown = (state.share - residual) * slowest / norm(x)
        share = xp.where(first, least, xp.where(grown > 1.25 * state.share, grown, 0))
        return _Check(
            xp.where(first, x, state.law),
            xp.where(first, residual, state.residual),
            xp.where(first, probe(), x / norm(x)),
            xp.where(slowest > 1, share, 0),
            slowest,
            budget,
        )

    zero = xp.zeros((), source.dtype)
    start = _Check(source, zero, source, zero + least, zero, xp.int32(plan.limit))
    end = loops.while_loop(
        lambda state: (state.share > 0) & (state.share < 1) & (state.budget > 0), solve, start
    )
    law = xp.maximum(end.law, 0)
    # These have no derivative, but as numbers they need no special tangent.
    used, trusted = (x.astype(law.dtype) for x in (plan.limit - end.budget, end.share >= 1))
    return Iterated(law / law.sum(), end.residual, used, trusted)


_solve = jax.custom_jvp(_search, nondiff_argnums=(0,))


@_solve.defjvp
def _solve_jvp(plan: Plan, primals: tuple, tangents: tuple) -> tuple[Iterated, Iterated]:
    found = _solve(plan, *primals)

    def imbalance(factors: Factors, marginal: Array) -> Array:
        return plan.source(marginal) - plan.operator(factors, found.law)

    # The law's check covers this system too, as long as its residual is as small.
    rhs = jax.jvp(imbalance, primals, tangents)[1]
    change = krylov.solve(partial(plan.operator, primals[0]), rhs, plan.tol, plan.limit)
    return found, Iterated(change, *map(xp.zeros_like, found[1:]))


@program("finding the stationary law", static=1, host=lambda plan, *_: plan.layout.suits_host)
def iterate(plan: Plan, factors: Factors, marginal: Array | None) -> Iterated:
    """The law, given that of the coarse axes if there are any."""
    law, residual, used, trusted = (_search if xp.on_host else _solve)(
        plan, factors, xp.ones(1, factors[0].dtype) if marginal is None else marginal
    )
    return Iterated(plan.layout.gather(law), residual, used.astype(xp.int32), trusted > 0)
