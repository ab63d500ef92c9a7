"""One file per method: each joins a process, a grid and perhaps the solver into a chain."""
