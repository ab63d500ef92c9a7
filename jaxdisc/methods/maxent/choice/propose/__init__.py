"""Propose: starting grids and shapes, in closed form."""
