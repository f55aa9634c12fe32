"""A formula's text as design matrices. It is read, and never run."""
