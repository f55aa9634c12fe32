"""Values of the parameters that together show their uncertainty."""
