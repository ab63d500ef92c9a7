"""What makes an array a transition matrix."""

from jax import Array

from jaxdisc.base.checks import Rule, finite
from jaxdisc.base.linalg import by_precision


def transition_rules(name: str, matrix: Array) -> list[Rule]:
    """Finite, non-negative entries, in rows that sum to one."""
    totals = matrix.sum(-1).reshape(-1)
    worst = totals[abs(totals - 1).argmax()]
    remedy = "is not one: each row must sum to one, so divide rows by their sums, or transpose the matrix"
    return [
        finite(name, matrix),
        Rule(matrix.min() >= 0, f"{name}.min()", matrix.min(), "is negative: pass probabilities"),
        Rule(abs(worst - 1) <= by_precision(matrix, 1e-8, 1e-4), f"A row sum of {name}", worst, remedy),
    ]
