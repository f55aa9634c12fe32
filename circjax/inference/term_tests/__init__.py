"""Tests that a term of a formula has no effect."""
