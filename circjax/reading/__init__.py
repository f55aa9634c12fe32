"""A file as a `Sample`: its encoding, its table, and the roles of its columns."""
