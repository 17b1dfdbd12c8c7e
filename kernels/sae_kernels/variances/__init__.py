"""Fay-Herriot with modelled sampling variances, d·s² ~ σ²χ²_d (You 2022, §3)."""
