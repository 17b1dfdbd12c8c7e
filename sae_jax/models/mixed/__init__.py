"""What the models share once they have a spatial effect, or random terms in their formula."""
