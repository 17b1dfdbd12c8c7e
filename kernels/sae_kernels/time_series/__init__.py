"""Areas over time: link(θ) = x'β + a + u + w and y ~ N(θ, Σ) (You 2008; Bonnéry, Cheng and Lahiri)."""
