"""Geographically weighted empirical Bayes."""
