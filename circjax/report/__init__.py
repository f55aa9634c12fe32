"""A fit for people: its summary, notes, plain words and figures."""
