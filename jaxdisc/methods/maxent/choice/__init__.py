"""Choosing the automatic grid: propose, score, refine, size. docs/maxent.md states the algorithm."""
