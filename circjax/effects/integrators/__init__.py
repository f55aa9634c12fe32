"""Integrals over random effects."""
