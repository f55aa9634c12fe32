"""Named parameters, the distribution that they give each row, and the log-likelihood."""
