"""Tests, comparison and scores."""
