"""Factorisations and products that are safe and quick under `vmap`."""
