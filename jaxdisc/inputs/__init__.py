"""Where outside data comes in: series, panels, labelled matrices and fitted models.

Start with `series.py`, which reads the observations that a process is fitted to. `panel.py` does the same for many
people. Both build on three modules:

- `table.py` turns a frame, a dictionary or an array into labelled columns.
- `cells.py` reads a cell as a number or a date.
- `periods.py` finds the columns that hold time, puts the rows in order, and finds the gaps.

Two modules read parameters instead of observations. `matrices.py` lines up labelled matrices, and `fitted.py` reads
the results of statsmodels.
"""
