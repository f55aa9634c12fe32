"""Fitting under penalties: derivatives by the effects, and the choice of the smoothing parameters."""
