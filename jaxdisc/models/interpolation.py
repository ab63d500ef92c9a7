"""Values between a chain's states, and polynomials on an interval."""

import math
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.checks import as_array, is_traced, whole
from jaxdisc.base.krylov import Operator
from jaxdisc.base.linalg import by_precision, dot, read, solve
from jaxdisc.base.quadrature import cells, tensor, unit_interval
from jaxdisc.chain.chain import Chain, require_chain
from jaxdisc.chain.layout import map_blocks
from jaxdisc.chain.nearest import whitened

# --- Values between a chain's states, and polynomials on an interval.


# A polynomial on a cloud has at most this degree and this many terms, and is fitted to this many states per term.
_CLOUD_DEGREE, _MOST_TERMS, _PER_TERM = 3, 200, 4


def _lagrange(nodes: Array, x: Array, count: int) -> tuple[Array, Array]:
    """The first of the `count` sorted nodes around `x`, and their weights in the polynomial through them."""
    first = jnp.clip((nodes < x).sum() - count // 2, 0, len(nodes) - count)
    near, own = lax.dynamic_slice_in_dim(nodes, first, count), jnp.eye(count, dtype=bool)
    return first, jnp.where(own, 1, (x - near)[None] / jnp.where(own, 1, near[:, None] - near[None])).prod(1)


@partial(jax.jit, static_argnums=(0, 1))
def _evaluate(
    shape: tuple[int, ...], degree: int, states: Array, values: Array, points: Array
) -> tuple[Array, Array]:
    """Recover the axes from the states, which are a linear image of a tensor grid, and interpolate on them."""
    strides = [math.prod(shape[k + 1 :]) for k in range(len(shape))]
    offsets = states - states[:1]
    edges = jnp.stack([offsets[stride * (n - 1)] for stride, n in zip(strides, shape, strict=True)])
    inverse = solve(edges, jnp.eye(len(edges), dtype=edges.dtype))
    coordinates = dot(offsets, inverse)
    axes = [
        coordinates[: stride * n : stride, k]
        for k, (stride, n) in enumerate(zip(strides, shape, strict=True))
    ]
    gaps = jnp.abs(coordinates - tensor([cells(axis) for axis in axes]).points)
    regular = gaps.max() < by_precision(states, 1e-6, 1e-2)
    regular &= jnp.stack([(jnp.diff(axis) > 0).all() for axis in axes]).all()

    def one(point: Array) -> Array:
        block = values.reshape(shape + values.shape[1:])
        for nodes, x in zip(axes, dot(point - states[0], inverse), strict=True):
            first, weights = _lagrange(nodes, x, min(degree + 1, len(nodes)))
            near = lax.dynamic_slice_in_dim(block, first, len(weights))
            block = jnp.tensordot(weights, near, 1, precision=lax.Precision.HIGHEST)
        return jnp.where(regular, block, jnp.nan)

    return map_blocks(one, points, 2**20 // values.size), regular


def _onto_span(grid: Array, targets: Array, forecasts: tuple[int, ...]) -> Array:
    """Whitened points, with their forecasts moved onto the relations that a cloud with dropped directions obeys."""
    variances, vectors = jnp.linalg.eigh(lax.stop_gradient(dot(grid.T, grid)) / len(grid))
    dropped = dot(targets, jnp.where((variances < 0.01)[None], vectors, 0), vectors.T)
    return targets - jnp.where(jnp.asarray([[k in forecasts for k in range(grid.shape[1])]]), dropped, 0)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _regress(
    labels: tuple[int, ...],
    forecasts: tuple[int, ...],
    degree: int,
    states: Array,
    values: Array,
    points: Array,
) -> tuple[Array, Array]:
    """Fit a polynomial to the states nearest each point, with weights that fall to zero at the farthest of them."""
    (size, width), dtype = states.shape, jnp.result_type(states.dtype.type, values.dtype.type)
    most = min(_MOST_TERMS, size / 2)
    degree = max(
        k for k in range(1, min(degree, _CLOUD_DEGREE) + 1) if k == 1 or math.comb(width + k, k) <= most
    )
    # Each term is a product of `degree` entries of (1, z), and the first is the constant.
    terms = jnp.asarray(list(combinations_with_replacement(range(width + 1), degree)))
    # The ridge settles the terms that states of lower rank leave open.
    ridge = jnp.diag(jnp.full(len(terms), by_precision(states, 1e-11, 1e-5), states.dtype).at[0].set(0))
    # Labels, such as a regime, are matched first.
    stretch = jnp.asarray([100 if k in labels else 0 for k in range(width)], states.dtype)
    stretch /= jnp.maximum(lax.stop_gradient(states).std(0), 1e-15)
    grid, targets = (x.T for x in whitened(states, points))
    if forecasts:
        targets = _onto_span(grid, targets, forecasts)

    def basis(z: Array) -> Array:
        return math.prod(jnp.pad(z, ((0, 0), (1, 0)), constant_values=1)[:, k] for k in terms.T)  # type: ignore[return-value]

    def one(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        point, target = pair

        def distance(at: Any) -> Array:
            apart = (grid[at] - target[None]) ** 2
            return (apart + (stretch[None] * (states[at] - point[None])) ** 2 if labels else apart).sum(1)

        # Only in float32 is the selection quicker than a sort.
        closeness = -lax.stop_gradient(distance(slice(None))).astype(jnp.float32)
        near = lax.top_k(closeness, min(_PER_TERM * len(terms) + 16, size))[1]
        weights = (1 - distance(near) / (1.01 * distance(near).max() + 1e-12)) ** 2
        weights /= weights.sum()
        center = dot(weights, grid[near])[None]
        scale = jnp.sqrt(dot(weights, (grid[near] - center) ** 2).mean() + 1e-12)
        design, wanted = (basis((z - center) / scale) for z in (grid[near], target[None]))
        weighted = weights[:, None] * design
        shares = dot(weighted, solve(dot(design.T, weighted) + ridge, wanted[0]))
        # Shares that do not give back the point itself would get even a linear function wrong.
        missed = jnp.abs(dot(shares, grid[near]) - target).max() > 0.02
        found = jnp.tensordot(
            shares.astype(dtype), values[near].astype(dtype), 1, precision=lax.Precision.HIGHEST
        )
        return jnp.where(missed, jnp.nan, found), missed

    found, missed = map_blocks(one, (points, targets), 2**22 // max(states.size, 4 * len(terms) ** 2))
    return found, ~missed.any()


def interpolate(chain: Chain, values: Any, at: Any, *, degree: int = 7) -> Array:
    """Values on a chain's states, carried to other points by local polynomials along the grid's axes.

    On a cloud, a polynomial of degree three at most is fitted to the nearest states, so it need not pass through them.

    Args:
        chain: A chain on a tensor grid, which may be rotated, or on a cloud.
        values: `(J, ...)`.
        at: Points in the user's units: `(M,)` or `(M, K)`, like the states.
        degree: The polynomials' degree. 1 is linear, and `n - 1` passes through every node.

    Example:
        >>> chain = jd.rouwenhorst(jd.AR1(rho=0.5, sigma=1), 5)
        >>> print(jd.models.interpolate(chain, chain.states**2, [0.5]).round(10))
        [0.25]
    """
    states, points = require_chain(chain).states, as_array("at", at, chain.dtype)
    if points.shape[points.ndim - states.ndim + 1 :] != states.shape[1:]:
        raise ValueError(
            f"at has shape {points.shape}, but a state has shape {states.shape[1:]}: pass one point per row."
        )
    states, values = states.reshape(chain.n_states, -1), chain._over_states("values", values)
    posed = (whole("degree", degree, 1), states, values, points.reshape(-1, states.shape[1]))
    regular: Any = states.shape[1] == len(chain.shape) and min(chain.shape) > 1
    if chain._layout.sparse:
        result, regular = _regress(chain._discrete, chain._auxiliary, *posed)
        if not is_traced(regular) and not regular:
            raise ValueError(
                "at holds a point that the states near it say nothing about: it is far outside the cloud, breaks a "
                "linear relation among the variables, or lies between the few values that one of them takes. Move "
                "it, or take the nearest state with chain.index."
            )
    elif regular:
        result, regular = _evaluate(chain.shape, *posed)
    if not is_traced(regular) and not regular:
        raise ValueError(
            "The chain's states are not a sorted tensor grid, so it has no values between them: leave at= out."
        )
    return result.reshape(points.shape[: points.ndim - chain.states.ndim + 1] + values.shape[1:])


def chebyshev_nodes(count: int, dtype: Any) -> Array:
    """The extrema of a Chebyshev polynomial on [-1, 1], in rising order."""
    return jnp.sin(math.pi / 2 * unit_interval(count, dtype))


def chebyshev_basis(x: Array, count: int) -> Array:
    """The first `count` Chebyshev polynomials at `x`, along a new last axis."""
    terms = [jnp.ones_like(x), x]
    for _ in range(count - 2):
        terms.append(2 * x * terms[-1] - terms[-2])
    return jnp.stack(terms, -1)


def chebyshev_curve(values: Array, x: Array) -> Array:
    """The polynomial with `values` of shape `(..., N)` at the nodes, at `x` of shape `(..., M)`.

    Beyond [-1, 1] it continues as a straight line, which keeps iterations that stray there stable.
    """
    count, inside = values.shape[-1], jnp.where(x > 1, 1, jnp.where(x < -1, -1, x))
    orders = jnp.arange(count, dtype=x.dtype)
    halved = jnp.ones(count, x.dtype).at[0].set(0.5).at[-1].set(0.5)
    cosines = jnp.cos(math.pi * jnp.outer(orders[::-1], orders) / (count - 1))
    coefs = dot(values, cosines * jnp.outer(halved, halved) * 2 / (count - 1))

    def clenshaw(x: Array) -> Array:
        def step(carry: tuple[Array, Array], coef: Array) -> tuple[tuple[Array, Array], None]:
            return (coef[..., None] + 2 * x * carry[0] - carry[1], carry[0]), None

        last, before = loops.scan(step, (jnp.zeros_like(x),) * 2, jnp.moveaxis(coefs, -1, 0), reverse=True)[0]
        return last - x * before

    value, change = jax.jvp(clenshaw, (inside,), (x - inside,))
    return value + change


def cubic_curve(values: Array, x: Array) -> Array:
    """As `chebyshev_curve`, for even nodes: a cubic spline with a continuous slope."""
    count = values.shape[-1]
    ends = [3 * values[..., a] - 3 * values[..., b] + values[..., c] for a, b, c in ((0, 1, 2), (-1, -2, -3))]
    extended = jnp.concatenate([ends[0][..., None], values, ends[1][..., None]], -1)
    position = (x + 1) * (count - 1) / 2
    cell = jnp.clip(jnp.floor(position), 0, count - 2)
    t = position - cell
    a, b, c, d = (jnp.take_along_axis(extended, cell.astype(jnp.int32) + k, -1) for k in range(4))
    return b + t * ((c - a) + t * ((2 * a - 5 * b + 4 * c - d) + t * (3 * (b - c) + d - a))) / 2


# --- Points between the nodes of a grid of wealth. Arrays have a row for each state and a column for each node.


def locate(nodes: Array, x: Array, guess: Array | None = None) -> tuple[Array, Array]:
    """For each `x`, the interval among the rising nodes of its row, or of the only row, and how far along it is.

    The search is skipped if a `guess` at the intervals is off by at most one.
    """
    size = nodes.shape[-1]
    first = (size if nodes.ndim > 1 else 0) * lax.broadcasted_iota(jnp.int32, x.shape, 0)

    def search(index: Array, count: int) -> tuple[Array, Array]:
        while count > 1:
            index = jnp.where(read(nodes, index + count // 2) <= x, index + count // 2, index)
            count -= count // 2
        low = read(nodes, index)
        return index - first, (x - low) / (read(nodes, index + 1) - low)

    if guess is None or size < 4:
        return search(first, size - 1)
    index, along = search(first + jnp.clip(guess - 1, 0, size - 4), 3)
    missed = (((along < 0) & (index > 0)) | ((along > 1) & (index < size - 2))).any()
    return lax.cond(missed, lambda: search(first, size - 1), lambda: (index, along))


def lottery(nodes: Array, savings: Array) -> Operator:
    """Young's step: move the mass at each point to the two nodes around its savings, keeping their mean."""
    index, along = locate(nodes, savings)
    shares = jnp.clip(jnp.stack([1 - along, along], axis=-1), 0, 1)
    index += savings.shape[1] * lax.broadcasted_iota(jnp.int32, index.shape, 0)

    def move(mass: Array) -> Array:
        empty = jnp.zeros((mass.size, 2), mass.dtype)
        both = empty.at[index].add(shares * mass[..., None], mode="promise_in_bounds").reshape(shares.shape)
        return both[..., 0] + jnp.pad(both[:, :-1, 1], ((0, 0), (1, 0)))

    return move
