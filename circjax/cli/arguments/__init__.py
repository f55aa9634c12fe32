"""The options of the commands, and the samples, models and files that they stand for."""
