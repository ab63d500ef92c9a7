"""Size: add points until the measured error of the chain meets the goal."""
