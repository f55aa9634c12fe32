"""Where the search starts from."""
