"""What is done with a chain once it is built: reports, plots, refinement, filtering and estimation.

Five modules hold the public functions, and each is a place to start:

- `accuracy`: how close a chain is to its process, and all methods side by side.
- `plots`: pictures of chains and of their errors.
- `refine`: the user's own quantity on finer and finer chains, until it settles.
- `likelihood`: the filter and the smoother for data whose hidden state follows a chain.
- `calibrate`: calibration and estimation by gradient.

The rest serve `calibrate`. `parameters` removes the constraints, `targets` turns moments into a loss, `descent`
minimizes it, and `inference` gives standard errors. `grid_checks` tells both `likelihood` and `calibrate` whether a
grid suits the data.
"""
