"""Accuracy reports, comparisons and plots."""
