"""The area-level Poisson model (Ardilly, §5)."""
