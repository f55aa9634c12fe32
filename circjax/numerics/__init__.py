"""Angles, Bessel ratios and arc quadrature. Nothing here knows any statistics."""
