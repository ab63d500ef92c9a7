"""The stationary law. `solve.py` picks the method."""
