"""The choice of the smoothing parameters, and what a penalised fit then reports."""
