"""The classic methods, with one file for each family.

Start with `rouwenhorst.py` or `tauchen.py`. The latter also holds Tauchen-Rouwenhorst and Terry and Knotek's method.
The others are `tauchen_hussey.py`, `adda_cooper.py` and `gospodinov_lkhagvasuren.py`. `applicability.py` says which
method takes which process, and has the decorator that they all share.
"""
