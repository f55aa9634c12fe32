"""Models, links, spikes, starting values and the log-likelihood."""
