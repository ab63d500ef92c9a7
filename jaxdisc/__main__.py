"""`python -m jaxdisc`."""

import sys

from jaxdisc.cli.command import main

sys.exit(main())
