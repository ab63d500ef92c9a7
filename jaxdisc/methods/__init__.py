"""The methods, each of which turns a process into a chain.

- `classic/` has Tauchen's method, Rouwenhorst's and their relatives. They are short, and so the place to start.
- `maxent/` has the maximum-entropy method.
- `assemble.py` has the steps that they all share, from the user's `n` to a `Chain`.
- `catalog.py` lists them by name.
- `measure.py` says how far a chain is from its process.
- `distribution.py` discretizes a single distribution, and `sweep.py` many processes at once.
"""
