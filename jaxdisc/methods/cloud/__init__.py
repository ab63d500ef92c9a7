"""Maximum entropy on a point cloud, for Gaussian VARs that are too large for a tensor grid.

A tensor grid multiplies with each variable and lag. A cloud instead scatters a given number of points over the
stationary law, and lets each move to a few others (see docs/large-vars.md). Start at `Cloud` in `grid.py`, which
`maxent` calls. The work then goes in this order:

    maxent/reduction.py   The VAR becomes `s' = A s + e`, with `Cov(s) = I` and a shock in every direction.
    placing.py            The points are placed, and a few successors are picked for each, through `cells.py`.
    rows.py               Each row solves one dual with a ridge, and the rows' average errors are fed back.
    review.py             What falls short is put into words.

A `Cloud` pins the discrete choices of the first two steps, so that the third is a smooth function of the parameters.
In shapes, `K` counts the variables, `p` the lags, `r` the dimensions of `s`, and `n` half of the states.
"""
