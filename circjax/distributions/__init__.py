"""Families and wrappers, in radians."""
