"""The choice of grid. Each kind of grid is a `Placer`, and `resolve.py` lists them all."""
