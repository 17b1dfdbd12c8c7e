"""Scoring all the neighbours of a regression at once."""
