"""The area-level model for proportions, on effective sample sizes."""
