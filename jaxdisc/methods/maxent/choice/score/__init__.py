"""Score: how good a VAR's grid is, without building its chain."""
