"""The continuous processes that are discretized, each with its true moments.

Start at `markov.py`, the interface between processes and methods, and then read `ar1.py`, the simplest family.

- Shared by all: `shocks.py` has the distributions on the line, and `nodes.py` the rules that place a grid.
- Linear families: `ar1.py`, `ar.py`, `var.py` and `regimes.py` (a VAR with volatility regimes) reduce to the whitened
  system of `linear.py`. `by_variable.py` and `forecasts.py` put a VAR in other coordinates, `steps.py` changes the
  length of a period, and `least_squares.py` fits an autoregression to data.
- Parameters that follow a finite chain: `switching.py` and `life_cycle.py`, whose VARs are built on `by_regime.py`.
- Nonlinear families: `volatility.py`, `cir.py`, `resilience.py`, `kernel.py`, and `custom.py` for a user's own density.
"""
