"""Smooth terms and random effects: their penalties, their integrals, and the choice of their smoothness."""
