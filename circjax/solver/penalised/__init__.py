"""One run of the optimiser on a model with effects, at given smoothing parameters."""
