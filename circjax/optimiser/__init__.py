"""One loop, and the steps that it can take: Newton's, EM's or any optax optimiser's."""
