"""The maximum-entropy method. `call.py` leads through it: choose, pose, solve, assemble, review."""
