"""Indicators of poverty and inequality, as a model and the direct estimator both take them."""
