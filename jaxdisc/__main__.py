"""`python -m jaxdisc`."""

import gc
import sys

import jax

from jaxdisc.cli.command import main

# The process is short and its own: collecting what JAX has imported, and recording source lines, only cost time.
gc.freeze()
jax.config.update("jax_traceback_in_locations_limit", 0)
status = main()
gc.freeze()
sys.exit(status)
