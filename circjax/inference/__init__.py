"""The optimiser loop, fits, intervals, tests and posteriors."""
