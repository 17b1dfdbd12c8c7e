"""The Fay-Herriot model: y ~ N(θ, ψ) and θ ~ N(Xβ, A), with ψ known."""
