"""What to calculate, and the fit to the results."""
