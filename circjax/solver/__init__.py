"""Maximum likelihood: starts, the optimiser loop, its verdict, and the compiled programs."""
