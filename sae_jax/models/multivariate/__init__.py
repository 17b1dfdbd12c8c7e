"""Several responses in each area."""
