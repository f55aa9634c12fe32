"""Integrals over arcs."""
