"""Likelihoods and their solvers, one package for each covariance structure. They are peers."""
