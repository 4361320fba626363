"""Poisson and binomial regression with normal random effects."""
