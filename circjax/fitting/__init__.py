"""The routes to an estimate: `fit`, `fit_many` and `mle`."""
