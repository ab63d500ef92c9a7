"""Nodes and weights, bases, and the automatic choice among them."""
