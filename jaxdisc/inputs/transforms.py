"""Logarithms and differences of the columns of a file, as the command's `--transform` asks for them."""

from collections.abc import Sequence

import numpy as np

from jaxdisc.inputs.table import Column, Table

TRANSFORMS = ("log", "diff", "log-diff", "none")


def for_each(table: Table, variables: list[Column], kinds: Sequence[str]) -> Sequence[str]:
    """A transform for each variable, from one for all or one for each."""
    if len(kinds) not in (1, len(variables)):
        raise ValueError(
            f"--transform has {len(kinds)} entries for the variables {', '.join(map(table.name_of, variables))}: "
            "pass one for all, or one for each."
        )
    return kinds if kinds[1:] else [kinds[0]] * len(variables)


def logged(name: str, table: Table, column: Column, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The logarithm of a column in these rows, or an error that names a line."""
    if (bad := rows[values[rows] <= 0]).size:
        raise ValueError(
            f"{name} has {values[bad.min()]:.12g} in {table.where[bad.min()]}, column {table.name_of(column)}, which "
            "is not positive and so has no logarithm: correct it, or give that column diff or none in --transform."
        )
    return np.log(values[rows])


def differenced(values: np.ndarray, chosen: list[bool], steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that follow another by one period, with the chosen columns as changes, and the steps between them."""
    changes = np.where(chosen, np.diff(values, axis=0), values[1:])
    follows = steps == 1
    return changes[follows], np.diff(steps.cumsum()[follows])
