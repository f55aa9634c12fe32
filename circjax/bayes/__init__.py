"""Priors, NUTS, `Posterior`, and building blocks for NumPyro models."""
