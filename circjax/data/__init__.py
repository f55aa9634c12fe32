"""Samples, units, the file reader and bundled examples."""
