"""Fit, and how it is saved, loaded and printed."""
