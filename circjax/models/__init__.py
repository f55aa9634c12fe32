"""`Model`, and how it is bound to data."""
