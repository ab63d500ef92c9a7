"""The command line: `python -m jaxdisc`."""
