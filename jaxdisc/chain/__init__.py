"""The result of every method: products, stationary law, moments, simulation and files."""
