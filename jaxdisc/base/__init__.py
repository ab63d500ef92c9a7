"""Plumbing that every layer shares: input checks, pytrees, small linear algebra, limits."""
