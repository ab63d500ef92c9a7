"""`python -m jaxdisc`."""

import sys

import jax

from jaxdisc.cli.command import main

# Recording source lines in what is compiled would only cost time.
jax.config.update("jax_traceback_in_locations_limit", 0)
sys.exit(main())
