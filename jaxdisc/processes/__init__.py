"""What is discretized: one file per family, each with its true moments."""
