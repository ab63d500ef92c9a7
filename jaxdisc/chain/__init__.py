"""The finite Markov chain that every method returns, and all that is computed from one.

Start at `chain.py`, whose class `Chain` checks the user's arguments and hands the work to the other modules.

- What a chain holds: `stored.py` has its arrays and labels, and `layout.py` says how they are indexed.
- How its rows are stored: `storage.py` is the interface, of `factored.py` (with `contraction.py`) and `sparse.py`.
- Products with the transition matrix: `products.py`. Most other calculations are built on these.
- The stationary law: `stationary.py`, with the elimination in `gth.py` and the search for shortcuts in `structure.py`.
- Other results: `moments.py`, `valuation.py`, `simulate.py`, `nearest.py`, `ages.py` for life cycles, and `given.py`
  for an aggregate state.
- Chains from data, matrices or other chains: `counting.py`, `matrix.py` and `compose.py`.
- Files and other toolkits: `files.py` writes, `loading.py` reads, and `export.py` converts to NumPy.
"""
