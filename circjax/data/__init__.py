"""`Sample`, and what is done to its rows: bins, resamples and reports."""
