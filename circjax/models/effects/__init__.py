"""Smooth terms and random effects: blocks of columns whose coefficients bear quadratic penalties."""
