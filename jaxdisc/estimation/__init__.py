"""Calibration by gradient, and the likelihood."""
