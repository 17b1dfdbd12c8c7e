"""Samples of a finite population, and design-based estimators of its areas' means."""
