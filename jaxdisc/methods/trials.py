"""Judge grids for a small VAR by the chains that they give."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.limits import block_elements
from jaxdisc.base.linalg import by_precision, dot
from jaxdisc.chain import stationary
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import Layout
from jaxdisc.grids import search
from jaxdisc.grids.scores import NARROWEST
from jaxdisc.grids.search import Choice
from jaxdisc.methods import oblique
from jaxdisc.methods.assemble import Frame
from jaxdisc.methods.duals import Aims, solve_axes
from jaxdisc.methods.shortfall import Shortfall
from jaxdisc.processes.linear import LinearSystem

# Roughly the multiplications that all trial chains together may take for one product each.
_BUDGET = 1e8
_MOST_TRIALS, _FEWEST_TRIALS, _OBLIQUE_TRIALS = 320, 4, 40
# Counting this share of the conditional error keeps large errors from winning because they cancel.
_CONDITIONAL_SHARE = 0.05
_AIMS = Aims(2, True)


class Outcome(NamedTuple):
    """The best choice so far, its covariance error, and that of the first start, which it must not exceed."""

    choice: Choice
    error: Array
    ceiling: Array


def _judge(system: LinearSystem, chain: Chain, summary: Array) -> tuple[Array, Array]:
    """A chain's score, and its covariance error."""
    law, _ = stationary.iterate(
        chain._layout, block_elements(), by_precision(summary, 1e-11, 1e-6), 600, chain.factors
    )
    deviations = chain.states[:, : len(system.mean)] - system.mean[None]
    truth = dot(system.transform, system.cov, system.transform.T)
    scale = jnp.sqrt(jnp.outer(jnp.diagonal(truth), jnp.diagonal(truth)))
    error = (jnp.abs(dot(deviations.T, law[:, None] * deviations) - truth) / scale).max()
    conditional = summary[Shortfall._fields.index("average_error")]
    return jnp.log(error + _CONDITIONAL_SHARE * conditional + by_precision(summary, 1e-9, 1e-5)), error


def _improve(
    judge: Callable[[Choice], tuple[Array, Array]], starts: Choice, planes: Array | None, trials: Array
) -> Outcome:
    """Try the starts, then neighbours of the best. One loop makes every trial, so it is compiled once."""
    count, infinity = len(starts.score), jnp.full((), jnp.inf, starts.spans.dtype)

    def trial(number: Array, carry: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
        (best, error, ceiling), radius = carry
        listed = jax.tree.map(lambda x: x[jnp.minimum(number, count - 1)], starts)
        nearby = jax.tree.map(lambda x: x[0], search.neighbours(best, planes, number, 1, radius))
        choice = jax.tree.map(partial(jnp.where, number < count), listed, nearby)
        score, its_error = judge(choice)
        better = (score < best.score - 1e-3) & ~(its_error > ceiling)
        best, error = jax.tree.map(
            partial(jnp.where, better), (choice._replace(score=score), its_error), (best, error)
        )
        # A search that has narrowed down without gain starts wide again.
        radius = jnp.where(number < count, radius, jnp.minimum(radius * jnp.where(better, 1.5, 0.93), 0.6))
        return Outcome(best, error, jnp.where(number == 0, its_error, ceiling)), jnp.where(
            radius < 0.01, 0.5, radius
        )

    first = Outcome(search.pick(starts)._replace(score=infinity), infinity, infinity)
    return lax.fori_loop(0, trials, trial, (first, jnp.full_like(infinity, 0.3)))[0]


def _frame(system: LinearSystem, shape: tuple[int, ...]) -> Frame:
    return Frame(Layout.of(shape), system.axes, block_elements())


def best_rotated(system: LinearSystem, shape: tuple[int, ...], starts: Choice, needed: Array) -> Outcome:
    """Try the papers' grid, the starts, and as many neighbours as the budget allows."""
    sizes, frame = shape[: system.size], _frame(system, shape)

    def judge(choice: Choice) -> tuple[Array, Array]:
        turned = system.rotated(choice.rotation)
        nodes = [turned.auto_nodes(k, shape[k], choice.spans[k], choice.spans[k]) for k in frame.free]
        return _judge(
            system, *solve_axes(frame, _AIMS, turned, nodes, jnp.zeros(()), jnp.asarray(True), None)
        )

    extra = int(min(_BUDGET / (math.prod(shape) * math.prod(sizes)), _MOST_TRIALS))
    if extra < _FEWEST_TRIALS:
        # The estimate behind the starts errs most where a coarse grid adds variance, which narrowing undoes.
        best, extra = search.pick(starts), 0
        narrower = (jnp.maximum(factor * best.spans, NARROWEST) for factor in (1, 0.8, 0.62, 0.45))
        starts = search.stack(*(best._replace(spans=spans) for spans in narrower))
    starts = search.stack(search.papers_grid(system.dynamics(), sizes), starts)
    return _improve(
        judge, starts, jnp.ones((len(sizes),) * 2, bool), jnp.where(needed, len(starts.score) + extra, 0)
    )


def best_oblique(system: LinearSystem, shape: tuple[int, ...], schur: Choice, needed: Array) -> Outcome:
    """Search the spans of the grid along the eigenvectors, if the Schur basis shows that they are real."""
    basis, usable = oblique.eigenbasis(system, schur.rotation)

    def judge(choice: Choice) -> tuple[Array, Array]:
        spans, valid = list(choice.spans), jnp.asarray(True)
        return _judge(
            system,
            *oblique.solve_oblique(
                _frame(system, shape), _AIMS, system, basis, spans, jnp.zeros(()), valid, None
            ),
        )

    start = schur._replace(rotation=basis, spans=0.88 * oblique.ideal_spans(system, basis, shape))
    return _improve(
        judge, search.stack(start), None, jnp.where(needed & usable & schur.zeros.any(), _OBLIQUE_TRIALS, 0)
    )
