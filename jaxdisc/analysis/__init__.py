"""What is done with a chain: accuracy reports, plots, refinement, calibration and the likelihood."""
