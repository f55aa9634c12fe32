"""The two ways to run the search, from the host or in one program, and the batches that use them."""
