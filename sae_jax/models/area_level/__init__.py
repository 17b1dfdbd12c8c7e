"""What the models with normal direct estimates for each area share."""
