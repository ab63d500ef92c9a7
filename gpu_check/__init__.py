"""Compile jaxdisc with XLA's GPU compiler and NVIDIA's assembler, on a machine that has no GPU."""
