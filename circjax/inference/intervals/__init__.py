"""Intervals for parameters: Wald, profile and bootstrap, each corrected for small samples and for clusters."""
