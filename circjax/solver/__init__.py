"""Maximisation: the starts, the runs from them, and the verdict on the best."""
