"""Several responses in each area, with correlated sampling errors and area effects."""
