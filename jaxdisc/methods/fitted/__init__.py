"""The fitted chain: a few nodes and a dense matrix, fitted together to any process that can be simulated.

docs/few-states.md describes it for users. Start at `Fitted` in `grid.py`, which `maxent` calls. Then read:

    motion.py    Each family of processes as a simulator with known moments.
    payoffs.py   The test payoffs, and their true values.
    start.py     The first nodes and rows.
    descent.py   The loss, which is the chain's error in those values, and the descent on it.
    exact.py     The last corrections, which make the mean, the covariance and the autocovariance exact.
    moved.py     The rows of a pinned chain at other parameters, from the ridge dual.

In shapes, `N` counts the nodes, `d` the dimensions of the state, and `F` the features.
"""
