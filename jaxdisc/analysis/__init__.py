"""Accuracy reports, comparisons, plots, calibration and the likelihood."""
