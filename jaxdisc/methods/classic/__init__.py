"""The classic methods, one to a file."""
