"""Areas over time: the models of You (2008) and of Bonnéry, Cheng and Lahiri."""
