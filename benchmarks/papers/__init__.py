"""The papers' experiments, recomputed. `tables.json` holds their figures, in their own rows and columns."""
