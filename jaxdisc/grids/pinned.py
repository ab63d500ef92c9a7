"""The value that `fit_grid` returns."""

from jax import Array

from jaxdisc.base.checks import show
from jaxdisc.base.tree import Tree


class Grid(Tree):
    """A choice of grid, to pass back to `jd.maxent` as `grid=`. `jd.fit_grid` makes it.

    It is stated relative to the process, so when the parameters change the nodes move with them, and
    the chain is a smooth function of the parameters.

    Attributes:
        shape: The number of points on each axis.
        spans: `(axes, 2)`, how far each axis reaches below and above its mean, in its unconditional
            standard deviations. Lags and given chains have no row.
        rotation: For a VAR, the axes as columns, in the space where its shocks are independent.
        oblique: Whether those axes are eigenvectors and not at right angles.
    """

    data = ("spans", "rotation", "_zeros", "_either")
    static = ("shape", "oblique", "_reach")

    def __init__(self, shape: tuple[int, ...], spans: Array, rotation: Array | None = None) -> None:
        self.shape, self.spans, self.rotation, self.oblique = shape, spans, rotation, False
        # Coefficients to keep at zero by turning the rotation as the process changes. Axis `k` then
        # depends on the first `_reach[k]` axes at most.
        self._zeros: Array | None = None
        self._reach: tuple[int, ...] | None = None
        # For a grid fitted under tracing: a flag that stands in for `oblique`.
        self._either: Array | None = None

    def __repr__(self) -> str:
        return f"Grid(shape={self.shape}, spans={show(self.spans)}, oblique={self.oblique})"
