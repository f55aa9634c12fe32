"""How a distribution's arguments follow from the parameters and covariates."""
