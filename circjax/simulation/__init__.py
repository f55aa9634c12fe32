"""Censoring schemes, the study runner and its result store."""
