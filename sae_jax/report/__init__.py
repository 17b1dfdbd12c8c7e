"""Plots, the HTML report and spreadsheets."""
