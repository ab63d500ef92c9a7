"""The maximum-entropy method of Farmer and Toda (2017). docs/maxent.md is for users, and docs/internals.md has more.

Start at `maxent` in `api.py`, whose module docstring follows a call to its chain. Then read:

    build.py    From a process and a grid to a chain. This is the method itself.
    grid.py     The kinds of grid, each of which places the nodes of a process.
    choose.py   The automatic grid for a given number of points on each axis.
    size.py     The number of points, for a tolerance.
    budget.py   The best grid within a number of states.
    truth.py    The moments and the law that a chain is measured against.
    review.py   The wording of the warnings and errors about a chain that falls short.
    schur.py    The bases in which a VAR's coefficients are triangular.

Two kinds of grid, in `methods/cloud` and `methods/fitted`, have scattered points in place of a tensor grid:

    scattered.py   What they share.
    reduction.py   A VAR with lags, reduced to few dimensions for either.

The dual problem of a single row is solved in `jaxdisc.solver`.
"""
