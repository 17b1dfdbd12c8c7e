"""Poisson and logistic regressions with an area effect (Ardilly, §5 and §6)."""
