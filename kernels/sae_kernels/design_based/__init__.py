"""Design-based estimators of area means, in NumPy, since every sample has its own shape."""
