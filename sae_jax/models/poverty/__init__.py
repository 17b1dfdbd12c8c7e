"""Indicators of poverty and inequality, from a survey and a census."""
