"""Fay-Herriot models whose variances or covariates are estimates, or whose data have outliers."""
