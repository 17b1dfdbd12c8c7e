"""The unit-level logistic model (Ardilly, §6)."""
