"""Values between the points of a grid.

A model that is solved on a chain is known only at the chain's states, and at the nodes of its own grid of capital or
wealth. The three sections fill the gaps, and can be read apart:

1. `interpolate` carries values from a chain's states to other points: by Lagrange polynomials along the axes of a
   tensor grid, and by a local regression on a cloud.
2. Chebyshev polynomials and cubic splines on [-1, 1] serve the growth model and the Lucas tree.
3. `locate` finds a point's interval on a grid of wealth, and `lottery` moves mass between its nodes, as in
   Young (2010).
"""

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
from jaxdisc.base.types import DType, Numbers
from jaxdisc.chain.chain import Chain, require_chain
from jaxdisc.chain.layout import map_blocks
from jaxdisc.chain.nearest import whitened

# --- Between a chain's states ---

# A polynomial on a cloud has at most this degree and this many terms, and is fitted to this many states per term.
_CLOUD_DEGREE = 3
_MOST_TERMS = 200
_PER_TERM = 4


def _lagrange(nodes: Array, x: Array, count: int) -> tuple[Array, Array]:
    """The first of the `count` sorted nodes around `x`, and their weights in the polynomial through them."""
    first = jnp.clip((nodes < x).sum() - count // 2, 0, len(nodes) - count)
    near = lax.dynamic_slice_in_dim(nodes, first, count)
    # Weight `i` is the product over `j != i` of `(x - near[j]) / (near[i] - near[j])`.
    own = jnp.eye(count, dtype=bool)
    ratios = (x - near)[None] / jnp.where(own, 1, near[:, None] - near[None])
    return first, jnp.where(own, 1, ratios).prod(1)


@partial(jax.jit, static_argnums=(0, 1))
def _on_tensor_grid(
    shape: tuple[int, ...], degree: int, states: Array, values: Array, points: Array
) -> tuple[Array, Array]:
    """The values at the points, and whether the states are a linear image of a sorted tensor grid.

    The axes are recovered from the states, and the values are interpolated along one axis after another.
    """
    strides = [math.prod(shape[k + 1 :]) for k in range(len(shape))]
    # The edges of the grid that start at its first state are the basis in which it is a tensor grid.
    offsets = states - states[:1]
    edges = jnp.stack([offsets[stride * (n - 1)] for stride, n in zip(strides, shape, strict=True)])
    inverse = solve(edges, jnp.eye(len(edges), dtype=edges.dtype))
    coordinates = dot(offsets, inverse)
    axes = [coordinates[: stride * shape[k] : stride, k] for k, stride in enumerate(strides)]

    gaps = jnp.abs(coordinates - tensor([cells(axis) for axis in axes]).points)
    is_tensor = gaps.max() < by_precision(states, 1e-6, 1e-2)
    is_sorted = jnp.stack([(jnp.diff(axis) > 0).all() for axis in axes]).all()
    regular = is_tensor & is_sorted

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
    # Whitened states have a variance near one in the directions that were kept, and near zero in the others.
    dropped_vectors = jnp.where((variances < 0.01)[None], vectors, 0)
    off_span = dot(targets, dropped_vectors, vectors.T)
    is_forecast = jnp.asarray([[k in forecasts for k in range(grid.shape[1])]])
    return targets - jnp.where(is_forecast, off_span, 0)


def _affordable_degree(degree: int, n_states: int, width: int) -> int:
    """The highest degree up to this one whose polynomial has few enough terms for a cloud. It is at least one."""
    most_terms = min(_MOST_TERMS, n_states / 2)
    degree = min(degree, _CLOUD_DEGREE)
    while degree > 1 and math.comb(width + degree, degree) > most_terms:
        degree -= 1
    return degree


@partial(jax.jit, static_argnums=(0, 1, 2))
def _on_cloud(
    labels: tuple[int, ...],
    forecasts: tuple[int, ...],
    degree: int,
    states: Array,
    values: Array,
    points: Array,
) -> tuple[Array, Array]:
    """The values at the points, and whether the nearby states determine all of them.

    A polynomial is fitted to the states nearest each point, with weights that fall to zero at the farthest of them.
    `labels` and `forecasts` list the columns of the state that are such.
    """
    size, width = states.shape
    dtype = jnp.result_type(states.dtype.type, values.dtype.type)
    degree = _affordable_degree(degree, size, width)
    # Each term is a product of `degree` entries of (1, z), and the first is the constant.
    terms = jnp.asarray(list(combinations_with_replacement(range(width + 1), degree)))
    n_near = min(_PER_TERM * len(terms) + 16, size)
    # The ridge settles the terms that states of lower rank leave open. It spares the constant.
    penalties = jnp.full(len(terms), by_precision(states, 1e-11, 1e-5), states.dtype)
    ridge = jnp.diag(penalties.at[0].set(0))
    # Labels, such as a regime, are matched first.
    stretch = jnp.asarray([100 if k in labels else 0 for k in range(width)], states.dtype)
    stretch /= jnp.maximum(lax.stop_gradient(states).std(0), 1e-15)
    grid, targets = (x.T for x in whitened(states, points))
    if forecasts:
        targets = _onto_span(grid, targets, forecasts)

    def basis(z: Array) -> Array:
        with_one = jnp.pad(z, ((0, 0), (1, 0)), constant_values=1)
        return math.prod(with_one[:, k] for k in terms.T)  # type: ignore[return-value]

    def one(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        point, target = pair

        def squared_distance(at: Any) -> Array:
            squares = (grid[at] - target[None]) ** 2
            if labels:
                squares = squares + (stretch[None] * (states[at] - point[None])) ** 2
            return squares.sum(1)

        # Only in float32 is the selection quicker than a sort.
        closeness = -lax.stop_gradient(squared_distance(slice(None))).astype(jnp.float32)
        _, near = lax.top_k(closeness, n_near)
        weights = (1 - squared_distance(near) / (1.01 * squared_distance(near).max() + 1e-12)) ** 2
        weights /= weights.sum()

        # The fitted value is a weighted sum of the nearby values, with `shares` that do not depend on them.
        center = dot(weights, grid[near])[None]
        scale = jnp.sqrt(dot(weights, (grid[near] - center) ** 2).mean() + 1e-12)
        design = basis((grid[near] - center) / scale)
        at_target = basis((target[None] - center) / scale)
        weighted = weights[:, None] * design
        shares = dot(weighted, solve(dot(design.T, weighted) + ridge, at_target[0]))
        # Shares that do not give back the point itself would get even a linear function wrong.
        missed = jnp.abs(dot(shares, grid[near]) - target).max() > 0.02
        found = jnp.tensordot(
            shares.astype(dtype), values[near].astype(dtype), 1, precision=lax.Precision.HIGHEST
        )
        return jnp.where(missed, jnp.nan, found), missed

    work_per_point = max(states.size, 4 * len(terms) ** 2)
    found, missed = map_blocks(one, (points, targets), 2**22 // work_per_point)
    return found, ~missed.any()


def interpolate(chain: Chain, values: object, at: Numbers, *, degree: int = 7) -> Array:
    """Values on a chain's states, carried to other points by local polynomials along the grid's axes.

    On a cloud or a fitted chain, a polynomial of degree three at most is fitted to the nearest states, so it need not
    pass through them.

    Args:
        chain: A chain on a tensor grid, which may be rotated, a cloud or a fitted chain.
        values: `(J, ...)`, with an entry for each of the chain's states.
        at: Points in the user's units: `(M,)` or `(M, K)`, like the states.
        degree: The polynomials' degree. 1 is linear, and `n - 1` passes through every node.

    Examples:
        >>> chain = jd.rouwenhorst(jd.AR1(rho=0.5, sigma=1), 5)
        >>> print(jd.models.interpolate(chain, chain.states**2, [0.5]).round(10))
        [0.25]
    """
    states = require_chain(chain).states
    points = as_array("at", at, chain.dtype)
    # The leading dimensions of `at` count the points, and the rest have the shape of a state.
    leading = points.ndim - states.ndim + 1
    if points.shape[leading:] != states.shape[1:]:
        raise ValueError(
            f"at has shape {points.shape}, but a state has shape {states.shape[1:]}: pass one point per row."
        )
    states = states.reshape(chain.n_states, -1)
    values = chain._over_states("values", values)
    degree = whole("degree", degree, 1)
    rows = points.reshape(-1, states.shape[1])

    regular: bool = states.shape[1] == len(chain.shape) and min(chain.shape) > 1
    if chain._is_scattered:
        result, regular = _on_cloud(chain._discrete, chain._auxiliary, degree, states, values, rows)
        if not is_traced(regular) and not regular:
            raise ValueError(
                "at holds a point that the states near it say nothing about: it is far outside the cloud, breaks a "
                "linear relation among the variables, or lies between the few values that one of them takes. Move "
                "it, or take the nearest state with chain.index."
            )
    elif regular:
        result, regular = _on_tensor_grid(chain.shape, degree, states, values, rows)
    if not is_traced(regular) and not regular:
        raise ValueError(
            "The chain's states are not a sorted tensor grid, so it has no values between them: leave at= out."
        )
    return result.reshape(points.shape[:leading] + values.shape[1:])


# --- Curves on [-1, 1] ---


def chebyshev_nodes(count: int, dtype: DType) -> Array:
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
    count = values.shape[-1]
    inside = jnp.where(x > 1, 1, jnp.where(x < -1, -1, x))
    # The coefficients are a discrete cosine transform of the values.
    orders = jnp.arange(count, dtype=x.dtype)
    halved = jnp.ones(count, x.dtype).at[0].set(0.5).at[-1].set(0.5)
    cosines = jnp.cos(math.pi * jnp.outer(orders[::-1], orders) / (count - 1))
    coefs = dot(values, cosines * jnp.outer(halved, halved) * 2 / (count - 1))

    def clenshaw(x: Array) -> Array:
        def step(carry: tuple[Array, Array], coef: Array) -> tuple[tuple[Array, Array], None]:
            last, before = carry
            return (coef[..., None] + 2 * x * last - before, last), None

        zero = jnp.zeros_like(x)
        (last, before), _ = loops.scan(step, (zero, zero), jnp.moveaxis(coefs, -1, 0), reverse=True)
        return last - x * before

    value, change = jax.jvp(clenshaw, (inside,), (x - inside,))
    return value + change


def cubic_curve(values: Array, x: Array) -> Array:
    """As `chebyshev_curve`, for even nodes: a cubic spline with a continuous slope."""
    count = values.shape[-1]
    # One more node on each side continues the parabola through the three outermost values.
    before = 3 * values[..., 0] - 3 * values[..., 1] + values[..., 2]
    after = 3 * values[..., -1] - 3 * values[..., -2] + values[..., -3]
    extended = jnp.concatenate([before[..., None], values, after[..., None]], -1)

    position = (x + 1) * (count - 1) / 2
    cell = jnp.clip(jnp.floor(position), 0, count - 2)
    t = position - cell
    # The cubic runs from `b` at `t = 0` to `c` at `t = 1`, with the slopes of central differences there.
    a, b, c, d = (jnp.take_along_axis(extended, cell.astype(jnp.int32) + k, -1) for k in range(4))
    return b + t * ((c - a) + t * ((2 * a - 5 * b + 4 * c - d) + t * (3 * (b - c) + d - a))) / 2


# --- Between the nodes of a grid of wealth ---
#
# Arrays have a row for each state and a column for each node.


def locate(nodes: Array, x: Array, guess: Array | None = None) -> tuple[Array, Array]:
    """For each `x`, the interval among the rising nodes of its row, or of the only row, and how far along it is.

    The search is skipped if a `guess` at the intervals is off by at most one.
    """
    size = nodes.shape[-1]
    # The search runs on indices into the flattened nodes.
    row_stride = size if nodes.ndim > 1 else 0
    row_start = row_stride * lax.broadcasted_iota(jnp.int32, x.shape, 0)

    def search(index: Array, count: int) -> tuple[Array, Array]:
        """Bisect the `count` intervals that start at `index`."""
        while count > 1:
            middle = index + count // 2
            index = jnp.where(read(nodes, middle) <= x, middle, index)
            count -= count // 2
        low = read(nodes, index)
        high = read(nodes, index + 1)
        return index - row_start, (x - low) / (high - low)

    if guess is None or size < 4:
        return search(row_start, size - 1)
    index, along = search(row_start + jnp.clip(guess - 1, 0, size - 4), 3)
    # A point may lie outside its interval only at the ends of the grid.
    lies_lower = (along < 0) & (index > 0)
    lies_higher = (along > 1) & (index < size - 2)
    missed = (lies_lower | lies_higher).any()
    return lax.cond(missed, lambda: search(row_start, size - 1), lambda: (index, along))


def lottery(nodes: Array, savings: Array) -> Operator:
    """Young's step: move the mass at each point to the two nodes around its savings, keeping their mean."""
    index, along = locate(nodes, savings)
    shares = jnp.clip(jnp.stack([1 - along, along], axis=-1), 0, 1)
    index += savings.shape[1] * lax.broadcasted_iota(jnp.int32, index.shape, 0)

    def move(mass: Array) -> Array:
        # Each interval collects the mass for its lower and its upper node, and the upper is then moved one node up.
        empty = jnp.zeros((mass.size, 2), mass.dtype)
        both = empty.at[index].add(shares * mass[..., None], mode="promise_in_bounds").reshape(shares.shape)
        return both[..., 0] + jnp.pad(both[:, :-1, 1], ((0, 0), (1, 0)))

    return move
