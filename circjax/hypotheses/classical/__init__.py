"""The tests of the textbooks, calibrated for the way the rows were recorded."""
