"""The storage of a chain that has one factor for each axis of its grid, as `layout.py` describes.

Start at `Factored`, at the end. Its products follow a plan from `contraction.py`. The two sections before it are
shortcuts for lotteries, and for factors that depend on fewer axes than their shapes allow for.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import thresholds
from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import by_precision
from jaxdisc.chain.contraction import COLUMN, plan_for, row_kron
from jaxdisc.chain.layout import Layout, map_blocks, ravel, unravel
from jaxdisc.chain.storage import Factors, Listed, Storage

# --- Lotteries ---
# Some axes move to one of only two neighbouring nodes. These products read only those nodes.


def _lotteries_pay(layout: Layout) -> bool:
    """Whether a chain has such axes, and is too large for matrix products to be as quick."""
    plain = not layout.mesh and not any(layout.given)
    return plain and bool(layout.lotteries) and layout.n_states > thresholds.DENSE


def _lottery_expect(layout: Layout, block: int, factors: tuple[Array, ...], values: Array) -> Array:
    """`P @ values`."""
    shape = layout.shape
    lotteries = layout.lotteries
    others = [k for k in range(len(shape)) if k not in lotteries]
    width = math.prod(shape[k] for k in others)
    rows = [factor.reshape(-1, factor.shape[-1]) for factor in factors]
    # The values, indexed by the node on the lotteries' axes, the node on the other axes, and the column.
    table = values.reshape(*shape, -1).transpose(*lotteries, *others, len(shape))
    table = table.reshape(layout.n_states // width, width, -1)
    # The lower of each row's two nodes is its first with any mass, unless that is the last node.
    lower = {k: jnp.minimum((rows[k] > 0).argmax(1), shape[k] - 2).astype(jnp.int32) for k in lotteries}

    def expectation(state: Array) -> Array:
        row_of = [ravel(unravel(state, shape), factor.shape[:-1]) for factor in factors]
        # The lotteries lead to the corners of one cell of their grid.
        corners = jnp.zeros(1, jnp.int32)
        weights = []
        for k in lotteries:
            pair = lower[k][row_of[k]] + jnp.arange(2, dtype=jnp.int32)
            corners = (corners[:, None] * shape[k] + pair[None]).reshape(-1)
            weights.append(rows[k][row_of[k], pair])
        weights += [rows[k][row_of[k]] for k in others]
        chances = row_kron(weights)
        return (chances[:, None] * table[corners].reshape(len(chances), -1)).sum(0)

    reads_per_state = table[0].size * 2 ** len(lotteries)
    states_per_block = max(block // reads_per_state, 128)
    states = jnp.arange(layout.n_states, dtype=jnp.int32)
    return map_blocks(expectation, states, states_per_block).reshape(values.shape)


def _lottery_push(layout: Layout, block: int, factors: tuple[Array, ...], mass: Array) -> Array:
    """`mass @ P`, as the transpose of `_lottery_expect`. That is linear, so any point will do for its derivative."""
    _, transposed = jax.vjp(lambda values: _lottery_expect(layout, block, factors, values), mass)
    (moved,) = transposed(mass)
    return moved


# --- Factors that keep to their usual reach ---


def _narrowly_if_possible(
    product: Callable[..., Array], layout: Layout, block: int, factors: Factors, operand: Array
) -> Array:
    """The product with factors cut to their `usual_reach` if they keep to it, which is about ten times quicker."""
    narrow = list(factors)
    gaps = []
    for k, reach in enumerate(layout.usual_reach):
        for axis in range(reach, len(layout.usual_reach)):
            size = factors[k].shape[axis]
            if size > 1:
                narrow[k] = lax.slice_in_dim(narrow[k], size // 2, size // 2 + 1, axis=axis)
                # A row's mean is linear in each axis, so one line through the middle shows any dependence.
                middle = [slice(None) if j == axis else n // 2 for j, n in enumerate(factors[k].shape[:-1])]
                line = lax.stop_gradient(factors[k][tuple(middle)])
                gaps.append(xp.abs(line[0] - line[-1]).max())

    def whole(factors: Sequence[Array]) -> Array:
        return product(Factored(replace(layout, usual_reach=()), tuple(factors)), block, operand)

    if not gaps:
        return whole(factors)
    keeps_to_it = xp.stack(gaps).max() < by_precision(factors[0], 1e-11, 2e-5)
    return lax.cond(keeps_to_it, lambda: whole(narrow), lambda: whole(factors))


# --- The storage ---


class Factored(Storage):
    """Rows that are the product of one law for each axis."""

    has_axes = True

    @property
    def _shapes(self) -> tuple[tuple[int, ...], ...]:
        return tuple(factor.shape for factor in self.factors)

    @property
    def _sharded(self) -> tuple[bool, ...]:
        """Whether each factor is split among the devices, as it is if it depends on the slabs."""
        return tuple(factor.shape[0] > 1 for factor in self.factors)

    @property
    def width(self) -> int:
        return self.layout.n_states

    def expect(self, block: int, values: Array) -> Array:
        layout, columns = self.layout, values.shape[1]
        if layout.usual_reach and not xp.on_host:
            return _narrowly_if_possible(Factored.expect, layout, block, self.factors, values)
        if _lotteries_pay(layout):
            return _lottery_expect(layout, block, self.factors, values)

        def local(factors: Factors, values: Array) -> Array:
            plan = plan_for(layout, tuple(factor.shape for factor in factors), columns)
            tensor, labels = plan.run(
                factors, plan.shifted(values, -1), [*plan.next, COLUMN], block, transpose=False
            )
            # The tensor lacks any dimension that no factor depends on. The result is constant along those.
            wanted = [*plan.now, COLUMN]
            tensor = plan.arrange(tensor, labels, [[label] if label in labels else [] for label in wanted])
            return xp.broadcast_to(tensor, [plan.sizes[label] for label in wanted]).reshape(-1, columns)

        result = layout.on_each_device(local, (self._sharded, False), True)(self.factors, values)
        return layout.place(result, False)[: layout.n_states]

    def push(self, block: int, mass: Array) -> Array:
        layout = self.layout
        if layout.usual_reach and not xp.on_host:
            return _narrowly_if_possible(Factored.push, layout, block, self.factors, mass)
        if _lotteries_pay(layout):
            return _lottery_push(layout, block, self.factors, mass)

        def local(factors: Factors, mass: Array) -> Array:
            plan = plan_for(layout, tuple(factor.shape for factor in factors), 1)
            # The mass is first summed over any dimension that no factor depends on.
            kept = [label for label in plan.now if label in plan.final] + [COLUMN]
            ignored = [label for label in plan.now if label not in kept]
            tensor = plan.arrange(mass, [*plan.now, COLUMN], [ignored, kept]).sum(0)
            tensor, labels = plan.run(factors, tensor, kept, block, transpose=True)
            moved = plan.shifted(plan.arrange(tensor, labels, [[*plan.next, COLUMN]]), 1)
            return moved if layout.mesh is None else lax.psum(moved, layout.mesh.axis_names)

        return layout.on_each_device(local, (self._sharded, True), False)(self.factors, mass)

    def written_out(self) -> list[Array]:
        """The factors, with each implied one as the matrix that it stands for."""
        written = list(self.factors)
        for k in self.layout.implied(self._shapes):
            older = xp.roll(xp.eye(self.layout.shape[k], dtype=written[k].dtype), 1, 1)
            written[k] = written[k] * older.reshape(*written[k].shape[:-1], -1)
        return written

    def dense(self) -> Array:
        layout = self.layout
        rank = len(layout.rows)
        axes = range(len(layout.shape))
        matrix = xp.ones((1,) * (rank + len(axes)), self.factors[0].dtype)
        for k, factor in enumerate(self.written_out()):
            # Each factor gets a dimension for every next index, in the order of the axes, so that they all broadcast.
            ahead = [*layout.given[k], k]
            in_order = [rank + ahead.index(axis) for axis in sorted(ahead)]
            missing = [rank + axis for axis in axes if axis not in ahead]
            matrix = matrix * xp.expand_dims(factor.transpose(*range(rank), *in_order), missing)
        matrix = xp.broadcast_to(matrix, layout.rows + layout.shape)
        return layout.place(matrix.reshape(-1, layout.n_states), False)[: layout.n_states]

    def listed(self) -> Listed:
        size = self.layout.n_states
        return Listed(self.dense(), jnp.broadcast_to(jnp.arange(size, dtype=jnp.int32), (size, size)))

    def sample(self, state: Array, pick: Callable[[int, Array], Array]) -> Array:
        layout, implied = self.layout, self.layout.implied(self._shapes)
        now = unravel(state, layout.rows)
        ahead: dict[int, Array] = {}
        for k in layout.order:
            row = ravel(now + [ahead[g] for g in layout.given[k]], self._shapes[k][:-1])
            ahead[k] = (now[k] + 1) % layout.shape[k] if k in implied else pick(k, row)
        return ravel([ahead[k] for k in sorted(ahead)], layout.shape)

    def followed_by(self, chances: Array) -> Storage:
        # The new factor ignores today's state, and conditions on the next index of every other axis.
        layout, axes, count = self.layout, len(self.layout.shape), chances.shape[1]
        factors = [jnp.expand_dims(layout.unmerge(factor), axes) for factor in self.factors]
        factors.append(chances.reshape((1,) * (axes + 1) + layout.shape + (count,)))
        given = (*layout.given, tuple(range(axes)))
        return Factored(replace(layout, shape=(*layout.shape, count), given=given, mesh=None), tuple(factors))

    def saved(self) -> tuple[int, dict[str, Array]]:
        version = 4 if self.layout.implied(self._shapes) else 1
        return version, {f"factor_{k}": self.layout.unmerge(factor) for k, factor in enumerate(self.factors)}
