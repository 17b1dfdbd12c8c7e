"""Random effects, a file each. ``effect.Effect`` is all that a likelihood knows of them."""
