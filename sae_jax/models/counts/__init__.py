"""What the Poisson and logistic models share."""
