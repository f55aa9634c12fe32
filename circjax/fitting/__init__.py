"""`fit` and `Fit`: intervals, predictions, reports and figures."""
