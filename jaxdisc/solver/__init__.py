"""The maximum-entropy problem of one row of a transition matrix, solved through its dual. It knows no process.

Start at `match.py`, which poses the problem, decides which moments can be matched, and differentiates the solution.
`newton.py` is the iteration, and `algebra.py` its small linear algebra. `batch.py` solves many rows at once.
`ridge.py` is the penalized dual of the rows of a point cloud.
"""
