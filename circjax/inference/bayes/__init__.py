"""Posteriors, in NumPyro."""
