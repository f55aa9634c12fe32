"""Estimators for simulation studies: functions from a `Batch` to a dict of arrays."""

from circjax.simulation.estimators import Batch, crps, lr_test, median, midpoint, mle, npmle, quantities

__all__ = ["Batch", "crps", "lr_test", "median", "midpoint", "mle", "npmle", "quantities"]
