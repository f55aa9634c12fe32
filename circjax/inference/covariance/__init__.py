"""The sandwich covariance, and the leverage of clusters."""
