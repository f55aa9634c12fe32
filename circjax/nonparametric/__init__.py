"""Estimation without a family."""
