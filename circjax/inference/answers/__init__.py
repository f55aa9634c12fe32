"""What people ask of a fit or a posterior: quantities, predictions and scores."""
